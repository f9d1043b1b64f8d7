"""Reads the text of a PTX module into its variables, functions and statements."""

import re
from dataclasses import dataclass, field
from functools import cache

_IGNORED = re.compile(
    r"//.*|^\s*\.(version|target|address_size|file|loc)\b.*|\.section\s+\.debug\w+\s*\{[^}]*\}",
    re.M,
)
_FUNCTION = re.compile(
    r"(?:\.\w+\s+)*?\.(?P<kind>entry|func)\s*(?:\((?P<result>[^)]*)\))?\s*(?P<name>[\w$]+)"
    r"\s*(?:\((?P<parameters>[^)]*)\))?(?P<attributes>[^{;]*)(?P<ending>[{;])"
)
_VARIABLE = re.compile(
    r"\.(?P<space>global|const|shared|local|param)\s+(?:\.align (?P<align>\d+)\s+)?"
    r"\.(?P<type>\w+)\s+(?:\.ptr\s*(?:\.global\s*)?(?:\.align \d+\s+)?)?"
    r"(?P<name>[\w$]+)(?:\[(?P<count>\d*)\])?(?:\s*=\s*(?P<values>.*))?",
    re.S,
)
# A brace that opens or closes a scope, a label, or anything else up to its semicolon.
_STATEMENT = re.compile(r"\s*([{}]|[\w$]+:(?!:)|[^;]*;)")
_OPERAND = re.compile(r"\{[^}]*\}|\([^)]*\)|[^,\s][^,]*")
_INSTRUCTION = re.compile(r"(?:@(\S+) )?([\w.:]+) ?(.*)")
_TYPE = re.compile(r"pred|[busf](8|16|32|64)|bf16|b?f16x2")


@cache
def bits_of(type_name):
    return int(re.search(r"\d+", type_name)[0])


def operands_of(text):
    return [operand.strip() for operand in _OPERAND.findall(text)]


def members_of(operand):
    """The registers of a vector such as {%f1, %f2}, or of a list of arguments."""
    return operands_of(operand.strip("{}()"))


@dataclass(frozen=True)
class Variable:
    name: str
    space: str
    kind: str  # "integer", "float", or "bytes" for an array or a struct
    element_bytes: int
    size: int  # 0 for dynamic shared memory
    alignment: int
    values: tuple[str, ...]

    @classmethod
    def parse(cls, text):
        found = _VARIABLE.search(text)
        element = bits_of(found["type"]) // 8
        count = 1 if found["count"] is None else int(found["count"] or 0)
        values = tuple(members_of(found["values"] or ""))
        alignment = int(found["align"] or element)
        kind = {"f": "float", "b": "bytes"}.get(found["type"][0], "integer")
        return cls(found["name"], found["space"], kind, element, element * count, alignment, values)


@dataclass(frozen=True)
class Instruction:
    """For `@!%p1 add.rn.f32 %f1, %f2, %f3`: guard "!%p1", name "add", modifiers ("rn",)."""

    guard: str | None
    name: str
    modifiers: tuple[str, ...]
    types: tuple[str, ...]
    operands: list[str]

    @classmethod
    def parse(cls, text):
        guard, opcode, operands = _INSTRUCTION.fullmatch(text).groups()
        return cls(guard, *_split_opcode(opcode), operands_of(operands))


@cache
def _split_opcode(opcode):
    name, *parts = opcode.split(".")
    types = tuple(part for part in parts if _TYPE.fullmatch(part))
    return name, tuple(part for part in parts if part not in types), types


@dataclass(frozen=True)
class Function:
    name: str
    results: list[Variable]
    parameters: list[Variable]
    most_threads: int | None  # these two are from __launch_bounds__
    least_resident_blocks: int
    statements: list[str]


@dataclass(frozen=True)
class Module:
    variables: dict[str, Variable] = field(default_factory=dict)
    functions: dict[str, Function] = field(default_factory=dict)

    @classmethod
    def parse(cls, text):
        module, text, at = cls(), _IGNORED.sub("", text).rstrip(), 0
        while (at := re.compile(r"\s*").match(text, at).end()) < len(text):
            header = _FUNCTION.match(text, at)
            if not header:
                end = text.index(";", at)
                variable, at = Variable.parse(text[at:end]), end + 1
                module.variables[variable.name] = variable
            elif header["ending"] == "{":
                statements, at = _body(text, header.end())
                module.functions[header["name"]] = _function(header, statements)
            else:
                at = header.end()
        return module


def _body(text, at):
    """The statements up to the closing brace, and the place after it."""
    statements, depth = [], 1
    while True:
        found = _STATEMENT.match(text, at)
        statement, at = " ".join(found[1].rstrip(";").split()), found.end()
        depth += {"{": 1, "}": -1}.get(statement, 0)
        if depth == 0:
            return statements, at
        statements.append(statement)


def _function(header, statements):
    results, parameters = (
        [Variable.parse(text) for text in (header[part] or "").split(",") if text.strip()]
        for part in ("result", "parameters")
    )
    bound = re.search(r"\.maxntid (\d+)", header["attributes"])
    resident = re.search(r"\.minnctapersm (\d+)", header["attributes"])
    bounds = bound and int(bound[1]), int(resident[1]) if resident else 1
    return Function(header["name"], results, parameters, *bounds, statements)
