"""Turns one PTX instruction into the interpreter's steps. Anything unknown is an error."""

import re
from functools import cache

from tests.virtual_gpu import native, ptx
from tests.virtual_gpu.native import Kind, Space

_ADDRESS = re.compile(r"\[\s*([^+\]\s]+)\s*(?:\+\s*(-?\d+))?\]")
_SPACES = {
    "global": Space.GLOBAL,
    "const": Space.GLOBAL,
    "shared": Space.SHARED,
    "local": Space.LOCAL,
    "param": Space.LOCAL,
}
_WINDOWS = {"shared": native.SHARED_WINDOW, "local": native.LOCAL_WINDOW}
_UNSIGNED_COMPARISONS = {"lo": "lt", "ls": "le", "hi": "gt", "hs": "ge"}
_UNSIGNED_FORMATS = {"pred": "u32", "b8": "u8", "b16": "u16", "b32": "u32", "b64": "u64"}
_NOT_IN_THE_NAME = {*native.ROUNDINGS, "ftz", "approx", "full"}


def lower(program, instruction):
    _RULES.get(instruction.name, _arithmetic)(program, instruction)


def _compute(program, name, inputs, output=None, rounding=0):
    """Emits an operation of arithmetic.cpp, and returns the row of its result."""
    output = program.new_row() if output is None else output
    program.emit(Kind.COMPUTE, [output], inputs, operation=native.operation(name), mode=rounding)
    return output


def _format(instruction, index=-1):
    """A type's name in arithmetic.cpp. Predicates are 0 or 1."""
    name = instruction.types[index]
    if name == "f32" and "ftz" in instruction.modifiers:
        return "ftz32"
    return _UNSIGNED_FORMATS.get(name, name)


def _rows(program, operands):
    return [program.row(operand) for operand in operands]


@cache
def _rounding(modifiers):
    return next((i for i, name in enumerate(native.ROUNDINGS) if name in modifiers), 0)


def _arithmetic(program, instruction):
    if "cc" in instruction.modifiers or instruction.name in ("addc", "subc", "madc"):
        return _with_carry(program, instruction)
    output, *inputs = _rows(program, instruction.operands)
    name = instruction.name
    if name == "not" and instruction.types == ("pred",):
        name, inputs = "xor", [*inputs, program.constant(1)]
    full_name = _full_name(name, instruction.modifiers, _format(instruction))
    _compute(program, full_name, inputs, output, _rounding(instruction.modifiers))


@cache
def _full_name(name, modifiers, number_format):
    kept = [modifier for modifier in modifiers if modifier not in _NOT_IN_THE_NAME]
    if name == "setp":
        kept = [_UNSIGNED_COMPARISONS.get(modifier, modifier) for modifier in kept]
    return name if name == "selp" else ".".join([name, *kept, number_format])


def _with_carry(program, instruction):
    output, *inputs = _rows(program, instruction.operands)
    unsigned = f"u{ptx.bits_of(instruction.types[0])}"
    if instruction.name.startswith("mad"):
        half = "hi" if "hi" in instruction.modifiers else "lo"
        inputs = [_compute(program, f"mul.{half}.{_format(instruction)}", inputs[:2]), inputs[2]]
    name = "subc" if instruction.name.startswith("sub") else "addc"
    inputs.append(program.carry if instruction.name.endswith("c") else program.constant(0))
    result = _compute(program, f"{name}.{unsigned}", inputs)
    if "cc" in instruction.modifiers:
        _compute(program, f"{name}.carry.{unsigned}", inputs, program.carry)
    _compute(program, "mov", [result], output)


def _convert(program, instruction):
    output, value = _rows(program, instruction.operands)
    target, source = _format(instruction, 0), _format(instruction, 1)
    for modifier in instruction.modifiers:
        if modifier not in _NOT_IN_THE_NAME and (modifier != "sat" or "f" in target):
            value = _compute(program, f"{modifier}.{source}", [value])
        elif modifier == "sat" and "f" not in source:
            raise NotImplementedError("saturation between integers")
    _compute(program, f"cvt.{target}.{source}", [value], output, _rounding(instruction.modifiers))


def _convert_address(program, instruction):
    output, address = _rows(program, instruction.operands)
    window = sum(_WINDOWS.get(modifier, 0) for modifier in instruction.modifiers)
    shift = program.constant(-window if "to" in instruction.modifiers else window)
    _compute(program, "add.u64", [address, shift], output)


def _move(program, instruction):
    """Copies a value, splits it into a vector's registers, or joins it from them."""
    targets, sources = (_rows(program, ptx.members_of(x)) for x in instruction.operands)
    if instruction.types == ("pred",):
        _compute(program, "setp.ne.u32", [*sources, program.constant(0)], targets[0])
        return
    width = ptx.bits_of(instruction.types[0]) // max(len(targets), len(sources))
    value = sources[0]
    for index, part in enumerate(sources[1:], 1):
        place = program.constant(index * width), program.constant(width)
        value = _compute(program, "bfi.u64", [part, value, *place])
    for index, target in reversed(list(enumerate(targets))):
        if index:
            _compute(program, "shr.u64", [value, program.constant(index * width)], target)
        else:
            _compute(program, "mov", [value], target)


def _access(program, instruction, kind, place, outputs, values, **fields):
    base, offset = _ADDRESS.fullmatch(place).groups()
    space = next((_SPACES[m] for m in instruction.modifiers if m in _SPACES), Space.GENERIC)
    program.emit(
        kind,
        _rows(program, outputs),
        _rows(program, [base, *values]),
        mode=space,
        offset=int(offset or 0),
        width=ptx.bits_of(instruction.types[0]) // 8,
        count=1 if kind == Kind.ATOMIC else len(outputs or values),
        is_signed=instruction.types[0][0] == "s",
        **fields,
    )


def _load(program, instruction):
    targets, place = instruction.operands
    _access(program, instruction, Kind.LOAD, place, ptx.members_of(targets), [])


def _store(program, instruction):
    place, values = instruction.operands
    _access(program, instruction, Kind.STORE, place, [], ptx.members_of(values))


def _atomic(program, instruction):
    operands = instruction.operands if instruction.name == "atom" else ["_", *instruction.operands]
    output, place, *values = operands
    operation = native.operation(f"{instruction.modifiers[-1]}.{_format(instruction)}")
    _access(program, instruction, Kind.ATOMIC, place, [output], values, operation=operation)


def _barrier(program, instruction):
    if "sync" not in instruction.modifiers or len(instruction.operands) != 1:
        raise NotImplementedError("a partial or reducing barrier")
    kind = Kind.WARP_BARRIER if "warp" in instruction.modifiers else Kind.BARRIER
    program.emit(kind, inputs=_rows(program, instruction.operands))


def _shuffle(program, instruction):
    value, _, in_range = instruction.operands[0].partition("|")
    outputs = _rows(program, [value, in_range or "_"])
    mode = native.SHUFFLE_MODES.index(instruction.modifiers[1])
    program.emit(Kind.SHUFFLE, outputs, _rows(program, instruction.operands[1:]), mode=mode)


def _vote(program, instruction):
    if instruction.modifiers[1] not in ("ballot", "any"):
        raise NotImplementedError("this vote")
    output, *inputs = _rows(program, instruction.operands)
    program.emit(Kind.BALLOT, [output], inputs)
    if instruction.modifiers[1] == "any":
        _compute(program, "setp.ne.u32", [output, program.constant(0)], output)


def _product(program, instruction):
    """The step has room for five inputs, so its ten registers are packed in pairs."""
    d, a, b, c = (_rows(program, ptx.members_of(each)) for each in instruction.operands)
    shape, (sums, kind, *others) = instruction.modifiers[2:], instruction.types
    if (shape, sums, others) != (("m16n8k16", "row", "col"), "f32", [kind, "f32"]):
        raise NotImplementedError("this shape or type of product")
    given, word = [*a, *b, *c], program.constant(32)
    pairs = [
        _compute(program, "bfi.u64", [high, low, word, word])
        for low, high in zip(given[::2], given[1::2], strict=True)
    ]
    program.emit(Kind.PRODUCT, d, pairs, mode=("f16", "bf16").index(kind))


def _copy(program, instruction):
    if "commit_group" in instruction.modifiers:
        program.emit(Kind.COMMIT)
    elif "wait_group" in instruction.modifiers:
        program.emit(Kind.WAIT, count=int(instruction.operands[0]))
    elif instruction.modifiers[2:] == ("shared", "global"):
        target, source, size, *read = instruction.operands
        places = (_ADDRESS.fullmatch(place).groups("0") for place in (target, source))
        addresses = [_compute(program, "add.u64", _rows(program, place)) for place in places]
        program.emit(Kind.COPY, [], [*addresses, *_rows(program, read or [size])], width=int(size))
    else:
        raise NotImplementedError("this kind of copy")


def _call(program, instruction):
    (name,) = (operand for operand in instruction.operands if operand[0] != "(")
    lists = [ptx.members_of(operand) for operand in instruction.operands if operand[0] == "("]
    if name == "__assertfail":
        program.emit(Kind.TRAP)
    elif name != "vprintf":
        program.call(name, [argument for members in lists for argument in members])


_RULES = {
    "atom": _atomic,
    "bar": _barrier,
    "barrier": _barrier,
    "bra": lambda program, instruction: program.branch(instruction.operands[0]),
    "call": _call,
    "cp": _copy,
    "cvt": _convert,
    "cvta": _convert_address,
    "exit": lambda program, _: program.emit(Kind.EXIT),
    "ld": _load,
    "ldu": _load,
    "mma": _product,
    "mov": _move,
    "red": _atomic,
    "ret": lambda program, _: program.leave(),
    "shfl": _shuffle,
    "st": _store,
    "trap": lambda program, _: program.emit(Kind.TRAP),
    "vote": _vote,
}
