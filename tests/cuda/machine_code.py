"""Compiles a variant as CuPy would for a real device, and reads the result."""

import io
import math
import re
import subprocess
import tempfile
from dataclasses import dataclass
from functools import cache
from importlib import metadata

from fastjl.backends.cuda.common import kernels


@cache
def compiled(source, architecture, method="cubin"):
    """The code and NVRTC's log. CuPy's public way to compile needs a device."""
    from cupy._core.core import assemble_cupy_compiler_options
    from cupy.cuda.compiler import _NVRTCProgram

    target = f"-arch={'sm' if method == 'cubin' else 'compute'}_{architecture}"
    added_by_cupy = "-ftz=true", "--device-as-default-execution-space"
    options = (*assemble_cupy_compiler_options(kernels.OPTIONS), *added_by_cupy, target)
    log = io.StringIO()
    program = _NVRTCProgram(source, "fastjl.cu", method=method)
    code, _ = program.compile((*options, "--ptxas-options=-v", "--no-cache"), log)
    return code, log.getvalue()


@dataclass(frozen=True)
class Instruction:
    """A load signals one of six scoreboards, and whatever needs its result waits for that."""

    text: str
    target: str | None  # of a branch
    signals: int
    waits_for: int  # a mask

    @property
    def guard(self):
        return self.text.split()[0] if self.text.startswith("@") else None


def disassembled(cubin):
    """The instructions, and where each label is."""
    (tool,) = (file for file in metadata.files("nvidia-cuda-nvdisasm") if file.name == "nvdisasm")
    with tempfile.NamedTemporaryFile() as file:
        file.write(cubin + b"\0")
        file.flush()
        listing = subprocess.check_output([tool.locate(), "-c", "-hex", file.name], text=True)
    pattern = r"^(\.L\w+):|/\*\w+\*/\s+([^;\n]+);\s+/\* 0x\w+ \*/\s+/\* (0x\w+) \*/"
    code, labels = [], {}
    for label, text, high_word in re.findall(pattern, listing, re.M):
        if label:
            labels[label] = len(code)
            continue
        control = int(high_word, 16) >> 41  # the same from sm_70 to sm_90
        target = re.search(r"BRA\b.*(\.L\w+)", text)
        code.append(Instruction(text, target and target[1], control >> 5 & 7, control >> 11 & 63))
    return code, labels


def arithmetic_in_flight(cubin, load):
    """For each instruction that matches `load`, the fewest floating-point operations on any path
    from it to the first wait for its result.
    """
    code, labels = disassembled(cubin)
    return [
        _fewest_before_wait(code, labels, at)
        for at, instruction in enumerate(code)
        if re.search(load, instruction.text)
    ]


def _fewest_before_wait(code, labels, start):
    scoreboard = 1 << code[start].signals
    # A load that ran under a predicate also takes the next branch under that predicate.
    next_branch = next(at for at in range(start, len(code)) if code[at].target)
    best, waiting, fewest = {}, [(start + 1, 0)], float("inf")
    while waiting:
        at, count = waiting.pop()
        if count >= best.get(at, fewest):
            continue
        best[at], instruction = count, code[at]
        if instruction.waits_for & scoreboard:
            fewest = min(fewest, count)
            continue
        count += bool(re.search(r"\b[FD](ADD|FMA|MUL)\b", instruction.text))
        is_sure = instruction.guard is None or (
            at == next_branch and instruction.guard == code[start].guard
        )
        ends = is_sure and re.search(r"EXIT|BRA `", instruction.text)
        following = [] if ends else [at + 1]
        following += [labels[instruction.target]] if instruction.target else []
        waiting += [(place, count) for place in following]
    return fewest


def _blocks(cubin):
    """By its start, each straight run of instructions and where it may lead. None is the end."""
    code, labels = disassembled(cubin)
    blocks, start = {}, 0
    for end, each in enumerate(code, 1):
        leaves = [labels[each.target]] if each.target else [None] * ("EXIT" in each.text)
        if leaves or end in labels.values():
            is_sure = re.match(r"EXIT|BRA `", each.text)
            blocks[start], start = (code[start:end], leaves + [end] * (not is_sure)), end
    return blocks


def most_executed(cubin, turns):
    """The instructions on a warp's longest path through a kernel with one loop of `turns`."""
    blocks = _blocks(cubin)
    body = max(blocks, key=lambda start: len(blocks[start][0]))

    @cache
    def longest(at, left):
        if at is None or left < 0:
            return 0 if left == 0 else -math.inf
        code, following = blocks[at]
        return len(code) + max(longest(each, left - (at == body)) for each in following)

    return longest(0, turns)


def loop_with(cubin, pattern, avoiding="^$"):
    """The instructions on the longest way round the innermost loop that has `pattern`."""
    blocks = _blocks(cubin)
    body = max(at for at, (code, _) in blocks.items() if any(pattern in e.text for e in code))
    head, last = min(
        ((to, at) for at, (_, ways) in blocks.items() for to in ways if to and to <= body <= at),
        key=lambda loop: loop[1] - loop[0],
    )

    @cache
    def longest(at):
        code, following = blocks[at]
        ways = [longest(each) for each in following if each and at < each <= last]
        if any(re.search(avoiding, each.text) for each in code):
            return []
        return code + max(ways, key=len, default=[])

    return longest(head)
