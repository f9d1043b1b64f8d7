"""What the main loops of `sketch` may take for each element, in the machine code for sm_90."""

import numpy as np
import pytest

import fastjl
from tests.cuda import machine_code
from tests.cuda.test_compile import check_machine_code, planning_only
from tests.support import normal

pytestmark = pytest.mark.slow
_MASKED_LOAD = r"^@.* LDG\b"  # only a tile at an edge has these


def instructions(call, kernel, in_loop):
    with planning_only() as asked:
        call()
    (variant,) = (each for each in asked if each.kernel == kernel)
    loop = machine_code.loop_with(check_machine_code(variant, 90), in_loop, _MASKED_LOAD)
    settings = dict(variant.settings)
    elements = settings["ROWS"] * settings["LANES"] * settings.get("POINTS", 1)
    return len(loop) * settings["THREADS"] / elements


def traffic(call, kernel, virtual):
    """Wavefronts of shared memory, and sectors."""
    with virtual.recording(watch=True) as record:
        call()
    (counts,) = (each.counts for each in record.launches if each.kernel == kernel)
    return counts["wavefronts"], counts["sectors"]


@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
@pytest.mark.parametrize(
    ("m", "parts", "most_instructions", "most_wavefronts"),
    [(1024, 1, 14, 3.6), (8192, 1, 15, 3.7), (8192, 4, 15, 3.7)],
)
def test_16_bit_input(m, parts, most_instructions, most_wavefronts, dtype, virtual):
    """Global memory is read only by copies, each of which counts once, as it lands."""
    X = normal((1, 2**22), "f").astype(dtype)
    given = [virtual.put(part) for part in np.split(X, parts, axis=1)]

    def call():
        A = fastjl.sketch(m, X.size, seed=0)
        return A.apply_parts(given) if parts > 1 else A.apply(given[0])

    wavefronts, _ = traffic(call, "sketch_staged", virtual)
    assert 8 < instructions(call, "sketch_staged", "HMMA") <= most_instructions
    assert 3 < wavefronts * 32 / X.size <= most_wavefronts


def test_a_tall_matrix(virtual):
    M = virtual.put(normal((2**19, 8), "f"))

    def call():
        return fastjl.sketch(8192, len(M), seed=0) @ M

    _, sectors = traffic(call, "sketch_halves", virtual)
    both_halves = 2 * instructions(call, "sketch_halves", "FSEL")
    assert 16 < both_halves <= 28 and 2 <= sectors * 32 / M.nbytes <= 2.5
