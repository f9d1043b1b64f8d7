"""NVRTC compiles the kernels for real devices, to the machine code that they were designed for."""

import re
from contextlib import contextmanager
from unittest import mock

import pytest

import fastjl
from benchmarks import counts
from fastjl.backends.cuda import backend
from fastjl.backends.cuda.common import kernels
from fastjl.backends.steps import NOTHING
from fastjl.cli.check_cases import accuracy_cases
from tests import virtual_gpu
from tests.cuda import machine_code
from tests.support import ROOT

pytestmark = pytest.mark.virtual
CASES = {case.name: case for case in counts.CASES}
# ptxas decides per architecture, so these go to all of them, and the rest only to sm_80.
TIGHTEST = [
    *("Hadamard", "Hadamard, bfloat16", "Hadamard, adjoint", "Hadamard, m = 16384, n = 2^20"),
    *(
        "Hadamard, n = 4096, m = 256",
        "fwht, length 4096",
        "DFT",
        "DCT C, default m1",
        "DCT, adjoint",
    ),
    *("sketch, bfloat16", "sketch, m = 8192, n = 2^23", "sketch, the same in bfloat16"),
]


@contextmanager
def planning_only():
    """Gathers the variants that calls ask for. None is compiled or run."""
    asked = []

    def compiled(self, variant):
        asked.extend([variant] * (variant not in asked))
        return mock.Mock(resident_blocks=16, step=lambda *_: NOTHING)

    backend.on_device.cache_clear()
    with mock.patch.object(kernels.Launcher, "compiled", compiled):
        yield asked
    backend.on_device.cache_clear()


def variants_of(case):
    cupy, A = virtual_gpu.install(), case.operator()
    shape = case.vectors, A.shape[1]
    with planning_only() as asked:
        x = cupy.empty(shape, case.dtype, order="F" if case.as_columns else "C")
        A.apply(x, dtype=case.precision)
    return asked


def main_variant(name):
    return next(variant for variant in variants_of(CASES[name]) if variant.shared_bytes)


def check_machine_code(variant, architecture):
    cubin, log = machine_code.compiled(kernels.source(variant), architecture)
    assert "warning" not in log
    assert re.findall(r"Compiling entry function '(\w+)'", log) == [variant.kernel]
    local_memory = re.findall(r"(\d+) bytes (?:stack frame|spill stores|spill loads)", log)
    assert set(local_memory) == {"0"}, f"{variant}: {log}"
    return cubin


@pytest.mark.slow
@pytest.mark.parametrize("half", [0, 1])
def test_no_spills_or_atomics_in_any_counted_or_checked_call(half):
    cupy = virtual_gpu.install()
    with planning_only() as variants:
        for case in accuracy_cases():
            for operator, dtype in case.calls():
                operator.apply(cupy.empty((case.points, operator.shape[1]), dtype, case.order))
        for make in (fastjl.sors, fastjl.sketch):
            for m, dtypes in [
                (1024, "ff"),
                (8192, "ff"),
                (8192, "ee"),
                (8192, "ef"),
                (32768, "ff"),
            ]:
                make(m, 2**21).apply_parts([cupy.empty((2, 2**20), dtype) for dtype in dtypes])
        for m in (1024, 8192):
            mixed = [cupy.empty((2, 2**21 - 8), "bfloat16"), cupy.empty((2, 8), "f")]
            fastjl.sketch(m, 2**21).apply_parts(mixed)
        fastjl.sketch(2**16, 2**21).apply_parts([cupy.empty((2, 2**20), dtype) for dtype in "ef"])
        fastjl.gaussian(64, 1000).matvec(cupy.empty(1000, "f"))
    variants += [variant for case in counts.CASES for variant in variants_of(case)]
    variants += [kernels.variant("read_all", cupy.dtype("f"))]
    assert {variant.kernel for variant in variants} == set(kernels.kernel_files())
    for variant in list(dict.fromkeys(variants))[half::2]:
        code, _ = machine_code.disassembled(check_machine_code(variant, 80))
        assert not [each for each in code if re.search(r"\b(ATOM[GS]?|RED)\b", each.text)]


@pytest.mark.slow
@pytest.mark.parametrize("architecture", [75, 86, 90, 100, 120])
@pytest.mark.parametrize("name", TIGHTEST)
def test_no_spills_on_other_architectures(name, architecture):
    device = virtual_gpu.LITTLE_SHARED if "sketch" in name and architecture < 80 else 0
    with virtual_gpu.install().cuda.Device(device):
        chosen = main_variant(name)
    check_machine_code(chosen, architecture)


@pytest.mark.slow
@pytest.mark.parametrize("architecture", [80, 90])
@pytest.mark.parametrize(
    ("name", "load", "loads_per_tile", "operations"),
    [  # A Hadamard tile takes 768 additions in each thread, and the FFTs about 900 operations.
        # With 16-bit input ptxas moves part of the first pass ahead of the loads.
        ("Hadamard", r"LDG\.E\.128", 16, 700),
        ("Hadamard, n = 4096, m = 256", r"LDG\.E\.128", 16, 700),
        ("Hadamard, m = 8192", r"LDG\.E\.128", 16, 700),
        ("Hadamard, float16", r"LDG\.E\.128", 8, 384),
        ("Hadamard, bfloat16", r"LDG\.E\.128", 8, 384),
        ("Hadamard, 32 columns of 2^16", r"LDG\.E ", 64, 700),
        ("DCT", r"LDG\.E\.64", 32, 900),
        ("sketch", r"LDG\.E ", 16, 160),  # only whole tiles load early; a lane has 160 additions
    ],
)
def test_the_next_tile_loads_during_the_arithmetic(
    name, load, loads_per_tile, operations, architecture
):
    cubin = check_machine_code(main_variant(name), architecture)
    overlaps = machine_code.arithmetic_in_flight(cubin, load)
    # Whole tiles and tiles at an edge each have their own loads.
    assert sum(overlap >= operations for overlap in overlaps) >= 2 * loads_per_tile


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "load", "loads_per_tile", "operations"),
    # ptxas puts the first pass where the thread waits to hear where the tile is.
    [(fastjl.sors, r"LDG\.E\.128", 16, 384), (fastjl.sketch, r"LDG\.E ", 16, 160)],
)
def test_the_next_tile_of_a_part_loads_during_the_arithmetic(
    make, load, loads_per_tile, operations
):
    cupy = virtual_gpu.install()
    with planning_only() as asked:
        make(1024, 2**18).apply_parts([cupy.empty((8, 2**17), "f")] * 2)
    (main,) = (variant for variant in asked if variant.shared_bytes)
    overlaps = machine_code.arithmetic_in_flight(check_machine_code(main, 80), load)
    assert sum(overlap >= operations for overlap in overlaps) >= loads_per_tile


@pytest.mark.slow
def test_a_late_load_would_show():
    source = kernels.source(main_variant("Hadamard")).replace("PREFETCHES 1", "PREFETCHES 0")
    cubin, _ = machine_code.compiled(source, 80)
    assert max(machine_code.arithmetic_in_flight(cubin, r"LDG\.E\.128")) < 100


def test_a_first_call_compiles_only_what_it_needs():
    x = virtual_gpu.install().empty(2**20, "f")
    with planning_only() as asked:
        fastjl.sors(1024, 2**20) @ x
    assert [variant.kernel for variant in asked] == [
        "arrange_signs",
        "hadamard_forward",
        "add_partial_sums",
    ]


def test_a_narrow_range_of_a_huge_dct_needs_no_table_of_its_size():
    x = virtual_gpu.install().empty(100, "f")
    with planning_only() as asked:
        fastjl.sors(8, 2**36, basis="dct").columns(5, 105) @ x
    assert [variant.kernel for variant in asked] == ["fourier_general", "add_splits"]


def test_a_source_that_only_gcc_accepts_fails():
    from cupy.cuda.compiler import CompileException

    source = kernels.source(main_variant("Hadamard")) + "__device__ double pi = M_PI;"
    with pytest.raises(CompileException, match="M_PI"):
        machine_code.compiled(source, 80, "ptx")


def test_line_numbers_are_those_of_the_sources_files():
    """What compute-sanitizer and the compiler's errors show."""
    text = kernels.source(main_variant("Hadamard"))
    file, number = None, 0
    for line in text.splitlines():
        if directive := re.fullmatch(r'#line (\d+) "(.+)"', line):
            number, file = int(directive[1]) - 1, ROOT / directive[2]
            lines = file.read_text().splitlines()
        elif file:
            assert not line or line == lines[number]
            number += 1
    assert file.name == "forward.cu" and number == len(lines)
