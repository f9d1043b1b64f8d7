"""Assembles one kernel for the interpreter: rows for its values, addresses for its variables."""

import ctypes
import re
from collections import ChainMap

from tests.virtual_gpu import lowering, native, ptx
from tests.virtual_gpu.control_flow import set_rejoins
from tests.virtual_gpu.native import Kind, Space

_END = "the end"  # a label that PTX cannot have
_NUMBER = re.compile(r"-?\d")
_DYNAMIC_SHARED_START = 64 * 1024  # beyond all static shared memory, so that no overrun reaches it


def literal(text):
    """The bits of a PTX number: 12, 0x0C, or a float's as 0f41400000 or 0d4028000000000000."""
    return int(text[2:], 16) if text[:2].lower() in ("0f", "0d") else int(text.rstrip("U"), 0)


def _aligned(offset, variable):
    return -(-offset // variable.alignment) * variable.alignment


class Program:
    """Device functions are inlined. Parameters live in local memory, like the stack."""

    def __init__(self, module, name, global_addresses):
        self.name, self.module = name, module
        self.global_addresses = global_addresses
        self.steps, self.texts = [], []
        self.row_count, self.local_bytes, self.static_shared_bytes = 0, 0, 0
        self._constants, self._labels, self._branches = {}, {}, []
        self._guard, self._counted, self._text = None, True, ""
        self._module_names = {name: self.new_row() for name in native.SPECIAL_ROWS}
        self._module_names |= {"WARP_SZ": self.constant(32), "_": self.new_row()}
        self.carry = self.new_row()

        kernel = module.functions[name]
        self.most_threads = kernel.most_threads
        self.least_resident_blocks = kernel.least_resident_blocks
        self.parameters = [(self._reserve_local(p), p) for p in kernel.parameters]
        self.argument_bytes = self.local_bytes
        self._inline(kernel, [self.constant(offset) for offset, _ in self.parameters])
        self._guard, self._counted = None, False
        self.emit(Kind.EXIT)
        for step, label in self._branches:
            step.target = self._labels[label]
        set_rejoins(self.steps)
        self._template = self._launch_template()

    def launch(self, **fields):
        """A `native.Launch` of this kernel, with those further fields."""
        return native.Launch(**self._template, **fields)

    def _launch_template(self):
        pairs = [part for value, row in self._constants.items() for part in (row, value)]
        return {
            "code": (native.Instruction * len(self.steps))(*self.steps),
            "constants": (ctypes.c_uint64 * len(pairs))(*pairs),
            "constant_count": len(self._constants),
            "rows": self.row_count,
            "argument_bytes": self.argument_bytes,
            "local_bytes": -(-self.local_bytes // 16) * 16,
            "static_shared_bytes": self.static_shared_bytes,
            "dynamic_shared_start": _DYNAMIC_SHARED_START,
            "shared_granule": self._narrowest_store(Space.SHARED),
            "global_granule": self._narrowest_store(Space.GLOBAL),
        }

    def _narrowest_store(self, space):
        stores = (s for s in self.steps if s.kind == Kind.STORE)
        return min([4, *(s.width * s.count for s in stores if s.mode in (space, Space.GENERIC))])

    # What lowering.py builds instructions from.

    def new_row(self):
        self.row_count += 1
        return self.row_count - 1

    def constant(self, value):
        value %= 2**64
        if value not in self._constants:
            self._constants[value] = self.new_row()
        return self._constants[value]

    def row(self, operand):
        """The row that holds a register, a number, or a variable's address."""
        scope = self._scope_of(operand)
        if scope is None:
            if _NUMBER.match(operand):
                return self.constant(literal(operand))
            if operand in self.module.variables:
                self._module_names[operand] = self._address(self.module.variables[operand])
                return self._module_names[operand]
            scope = self._function_names
        if scope.get(operand) is None:  # a register gets its row on first use
            scope[operand] = self.new_row()
        return scope[operand]

    def _scope_of(self, name):
        for scope in self._names.maps:  # several times as fast as ChainMap's own look-up
            if name in scope:
                return scope
        return None

    def emit(self, kind, outputs=(), inputs=(), **fields):
        guard = -1 if self._guard is None else self.row(self._guard.lstrip("!"))
        step = native.Instruction(
            kind=kind,
            outputs=tuple(outputs),
            inputs=tuple(inputs),
            guard=guard,
            negated=guard >= 0 and self._guard[0] == "!",
            counted=self._counted,
            **fields,
        )
        self.steps.append(step)
        self.texts.append(self._text)
        self._counted = False
        return step

    def branch(self, label):
        self._branches.append((self.emit(Kind.BRANCH), (self._call_number, label)))

    def leave(self):
        """Returns from the current function."""
        if self._is_in_kernel:
            self.emit(Kind.EXIT)
        else:
            self.branch(_END)

    def call(self, name, arguments):
        if self._guard is not None:
            raise NotImplementedError("a guarded call")
        caller = self._names, self._function_names, self._call_number, self._is_in_kernel
        self._inline(self.module.functions[name], [self.row(argument) for argument in arguments])
        self._names, self._function_names, self._call_number, self._is_in_kernel = caller

    # Walking through a function.

    def _inline(self, function, addresses):
        variables = [*function.results, *function.parameters]
        self._function_names = {v.name: row for v, row in zip(variables, addresses, strict=True)}
        self._names = ChainMap(self._function_names, self._module_names)
        self._call_number = self.new_row()  # any number that no other call has
        self._is_in_kernel = function.name == self.name
        for statement in function.statements:
            try:
                self._assemble(statement)
            except (KeyError, ValueError, NotImplementedError) as error:
                raise NotImplementedError(f"cannot run PTX `{statement}`: {error}") from error
        self._labels[self._call_number, _END] = len(self.steps)

    def _assemble(self, statement):
        if statement in ("{", "}"):
            self._names = self._names.new_child() if statement == "{" else self._names.parents
        elif statement.endswith(":"):
            self._labels[self._call_number, statement[:-1]] = len(self.steps)
        elif statement.startswith(".reg"):
            names = re.match(r"\.reg ?\.\w+ (.*)", statement)[1]
            self._names.update(dict.fromkeys(ptx.operands_of(names)))
        elif not statement.startswith("."):
            instruction = ptx.Instruction.parse(statement)
            self._guard, self._counted, self._text = instruction.guard, True, statement
            lowering.lower(self, instruction)
        elif not statement.startswith(".pragma"):
            variable = ptx.Variable.parse(statement)
            self._names[variable.name] = self._address(variable)

    def _address(self, variable):
        if variable.space in ("local", "param"):
            return self.constant(self._reserve_local(variable))
        if variable.space != "shared":
            return self.constant(self.global_addresses[variable.name])
        if variable.size == 0:
            return self.constant(_DYNAMIC_SHARED_START)
        offset = _aligned(self.static_shared_bytes, variable)
        self.static_shared_bytes = offset + variable.size
        return self.constant(offset)

    def _reserve_local(self, variable):
        offset = _aligned(self.local_bytes, variable)
        self.local_bytes = offset + variable.size
        return offset
