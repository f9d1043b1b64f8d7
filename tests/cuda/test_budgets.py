"""What the kernels may execute, counted on the virtual GPU as docs/evidence/gpu.md describes."""

import math

import pytest

from benchmarks import counts, tables
from tests.support import ROOT

PAGE = ROOT / "docs" / "evidence" / "gpu.md"
ANY = math.inf
EDGE = 1.3  # sizes with edges may take this many times the instructions
# Instructions per element, sector bytes per byte, and wavefronts per 32 elements.
BUDGETS = {
    "Hadamard": (26, 1.25, 4),
    "Hadamard, float16": (26, 1.4, 4),
    "Hadamard, bfloat16": (26, 1.4, 4),
    "Hadamard, uint8 to float32": (26, ANY, 4),
    "Hadamard, uint8 to float64": (26, ANY, 8),  # a float64 takes two banks
    "Hadamard, n = 4096, m = 256": (28, 1.25, 4),
    "Hadamard C, default m1": (28, 1.25, 4),
    "Hadamard C, m1 = 256": (28, 1.25, 4),
    "Hadamard C, m1 = 64": (28, 1.25, 4),
    "Hadamard, adjoint": (32, 1.25, 4),
    "Hadamard, 32 columns of 2^16": (32, 1.25, 4),
    "Hadamard, m = 8192": (36, 1.25, ANY),
    "Hadamard, m = 16384, n = 2^20": (36, 1.25, ANY),
    "Hadamard, m = 32768, n = 2^20": (2 * 36, 2 * 1.25, ANY),  # two reads
    "Hadamard, n = 150528": (EDGE * 26, 1.25, 4),
    "Hadamard, n = 10^6": (EDGE * 26, 1.25, 4),
    "Hadamard, columns(12345, 2^18)": (EDGE * 26, EDGE * 1.25, 4),
    "Hadamard, n = 768, m = 128": (EDGE * 28, ANY, ANY),
    "Hadamard, rounds=2": (3 * 26, ANY, ANY),  # three passes
    "fwht, length 4096": (26, 2, 4),  # a read and a write
    "DCT": (65, 1.5, ANY),
    "DFT": (65, 1.5, ANY),
    "DCT C, default m1": (65, 1.5, ANY),
    "DCT C, m1 = 256": (65, 1.5, ANY),
    "DCT C, m1 = 64": (65, 1.5, ANY),
    "DCT, 32 columns of 2^16": (65, 1.5, ANY),
    "DCT, n = 150528": (EDGE * 65, 1.5, ANY),
    "DCT, n = 10^6": (EDGE * 65, 1.5, ANY),
    "DCT, columns(12345, 2^18)": (EDGE * 65, ANY, ANY),
    "DCT, adjoint": (65, ANY, ANY),
    "sketch": (27, 1.25, 4),
    "sketch, bfloat16": (21, 1.4, 4),
    "sketch, n = 4096, m = 256": (28, 1.4, 4),
    "sketch, m = 1199, n = 150528": (27, 1.25, 4),
    "sketch, 32 columns of 2^16": (32, 1.25, 4),
    "sketch, m = 8192, n = 2^23": (30, 1.25, 4),
    "sketch, the same in bfloat16": (21, 1.4, 4),
    "sketch, m = 8192, 8 columns of 2^20": (46, 2.5, 4),  # two reads, of which a cache serves one
    "sketch, m = 32768, n = 2^23": (30, 1.25, 4),
    "sketch, m = 65536, n = 2^20": (50, 4, 0),  # the sums are in global memory
    "sketch, adjoint": (32, 2.25, 0),  # so are these
    "sketch, n = 768, m = 128, float16": (35, 1.6, 5),
    # Each number is gathered 32 times. A lone vector also takes a sector for each, and the matrix.
    "sparse_sign, 32 of 2^15": (160, 42, 4),
    "sparse_sign, one of 2^15": (480, 320, 6),
    "sparse_sign, adjoint of 32": (210, 46, 4),
    **{f"rotation, n = {n}": (90, 2.5, 19) for n in (64, 768, 3584, 11008, 16384)},
    "rotation, n = 769": (170, 2.5, 50),
    # Beyond the two bytes of one pass, these read the small matrix again, which a cache serves.
    **{f"random_hadamard, n = {n}": (46, 2.5, 9) for n in (768, 16384)},
    **{f"random_hadamard, n = {n}": (80, 3, 11) for n in (3584, 11008)},
    "random_hadamard, n = 576": (70, 4, 8),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", counts.CASES, ids=lambda case: case.name)
def test_within_budget(case, virtual):
    counted = counts.count(case)
    instructions, sector_bytes, wavefronts = BUDGETS[case.name]
    assert 10 < counted["instructions"] <= instructions  # the sums alone take more than 10
    assert 1 <= counted["sector_bytes"] <= sector_bytes
    assert min(2, wavefronts) <= counted["wavefronts"] <= wavefronts
    published = tables.markdown("counts", [counted]).split("\n")[4]
    assert published in PAGE.read_text(), "update it from make bench-counts"


@pytest.mark.slow
@pytest.mark.parametrize("case", counts.PARTS_CASES, ids=lambda case: case.name)
def test_parts_within_budget(case, virtual):
    counted = counts.count_parts(case)
    assert 2 <= counted["launches"] <= 4
    assert 0.9 < counted["over_joined"] <= 1.2
    published = tables.markdown("part-counts", [counted]).split("\n")[4]
    assert published in PAGE.read_text(), "update it from make bench-counts"
