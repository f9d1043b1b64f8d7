"""`recover` beside spgl1, each with its default stopping rule. Ours must be as near the signal."""

from functools import partial

import numpy as np
import spgl1

import fastjl
from benchmarks.timing import Call


def against_spgl1(m: int, decay: float, shrink: int) -> dict[str, Call]:
    """The signal's k-th largest entry is k**-decay."""
    n, m, rng = max(1024, 2**14 // shrink), max(256, m // shrink), np.random.default_rng(0)
    x = rng.permutation(np.arange(1.0, n + 1) ** -decay) * rng.choice([-1, 1], n)
    A = fastjl.sors(m, n, seed=0)
    ours, theirs = partial(fastjl.recover, A, A @ x), partial(spgl1.spg_bp, A, A @ x)
    ratio = np.linalg.norm(ours().x - x) / np.linalg.norm(theirs()[0] - x)
    if not ratio < 1.05:
        raise AssertionError(f"recover's error is {ratio:.2f} times that of spgl1")
    return {"spgl1": theirs, "recover": ours}
