"""What a GPU user would try first instead of fastjl. Their matrices are not ours."""

import importlib
import importlib.util
import math
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.stats
import torch
from torch import Tensor

from benchmarks.gpu.jobs import Job

Peer = Callable[[list[Tensor]], Tensor]  # from a call's arrays to a row for each point

_LONGEST_DAO_TRANSFORM = 32768
_LONGEST_SPARSE = 2**24  # SciPy takes seconds to build a longer matrix
_LARGEST_FACTOR = 128

torch.set_float32_matmul_precision("high")  # TF32. CuPy's products, and so ours, do not follow it


def peers(job: Job, most_stored_bytes: int) -> dict[str, Callable[[], Peer]]:
    """By name, each as a function that builds it."""
    found: dict[str, Callable[[], Peer]] = {}
    # A product in bfloat16 also serves float32 input, which is then rounded first.
    precisions = {"TF32": torch.float32} if job.dtype == "float32" else {}
    for name, dtype in {**precisions, "bfloat16": torch.bfloat16}.items():
        fits = job.inputs * job.outputs * dtype.itemsize <= most_stored_bytes
        if job.kind == "outer":
            found[f"dense factors, {name}"] = partial(_dense_factors, job, dtype)
        elif fits and job.kind != "parts":
            found[f"stored matrix, {name}"] = partial(_stored, job, dtype)
        if job.keeps_its_type:
            found[f"Kronecker product, {name}"] = partial(_kronecker, job.inputs, dtype)
    if job.kind in ("rows", "columns", "parts"):
        found["CountSketch, index_add_"] = partial(_count_sketch, job)
    if job.kind in ("rows", "columns") and job.inputs <= _LONGEST_SPARSE:
        found["CountSketch, cuSPARSE"] = partial(_sparse_count_sketch, job)
    if job.kind == "adjoint":
        found["CountSketch, index_select"] = partial(_count_sketch_adjoint, job)
    has_dao = importlib.util.find_spec("fast_hadamard_transform")
    if job.keeps_its_type and job.inputs <= _LONGEST_DAO_TRANSFORM and has_dao:
        found["fast-hadamard-transform"] = _dao
    return found


def _gaussian(rows: int, columns: int, dtype: torch.dtype) -> Tensor:
    """Scaled as an embedding to the shorter of the two lengths, or as its adjoint."""
    matrix = torch.empty(rows, columns, dtype=dtype, device="cuda")
    return matrix.normal_(0, min(rows, columns) ** -0.5)


def _stored(job: Job, dtype: torch.dtype) -> Peer:
    weight = _gaussian(job.outputs, job.inputs, dtype).T  # laid out as in a linear layer
    return lambda given: given[0].to(dtype) @ weight


def _dense_factors(job: Job, dtype: torch.dtype) -> Peer:
    """As LoGra: a Gaussian matrix for each side of the outer products."""
    sides = [_gaussian(math.isqrt(job.outputs), n, dtype).T for _, n in job.shapes]

    def embed(given: list[Tensor]) -> Tensor:
        left, right = (x.to(dtype) @ side for x, side in zip(given, sides, strict=True))
        return (left.mT @ right).flatten(1)

    return embed


def _kronecker(n: int, dtype: torch.dtype) -> Peer:
    """A few small orthogonal factors. For a power of two, this is the Hadamard transform."""
    factors, rest = [], n
    while rest > 1:
        size = max(k for k in range(2, _LARGEST_FACTOR + 1) if rest % k == 0)
        if size.bit_count() == 1:
            factor = scipy.linalg.hadamard(size) / math.sqrt(size)
        else:
            factor = scipy.stats.ortho_group.rvs(size, random_state=0)
        factors.append(torch.from_numpy(factor).to(dtype).cuda())
        rest //= size

    def rotate(given: list[Tensor]) -> Tensor:
        done = len(factors[0])
        x = given[0].to(dtype).view(-1, done) @ factors[0]
        for factor in factors[1:]:
            x = x.view(-1, len(factor), done)
            x, done = torch.bmm(factor.expand(len(x), -1, -1), x), done * len(factor)
        return x.view(-1, n)

    return rotate


def _buckets(count: int, m: int) -> Tensor:
    """Each output has two, for the entries that it adds and those that it subtracts."""
    return torch.empty(count, dtype=torch.int32, device="cuda").random_(0, 2 * m)


def _count_sketch(job: Job) -> Peer:
    """The two buckets of an output spare it a pass that flips signs. It sums in float32."""
    m, buckets = job.outputs, [_buckets(math.prod(shape), job.outputs) for shape in job.shapes]

    def embed(given: list[Tensor]) -> Tensor:
        if job.kind == "columns":  # so that neighbouring threads add to neighbouring sums
            sums = torch.zeros(2 * m, len(given[0]), device="cuda")
            sums.index_add_(0, buckets[0], given[0].T.float())
            return (sums[:m] - sums[m:]).T
        sums = torch.zeros(len(given[0]), 2 * m, device="cuda")
        for part, its_buckets in zip(given, buckets, strict=True):
            sums.index_add_(1, its_buckets, part.flatten(1).float())
        return sums[:, :m] - sums[:, m:]

    return embed


def _count_sketch_adjoint(job: Job) -> Peer:
    buckets = _buckets(job.outputs, job.inputs)
    return lambda given: torch.cat([given[0], -given[0]], 1).index_select(1, buckets)


def _sparse_count_sketch(job: Job) -> Peer:
    n, m, rng = job.inputs, job.outputs, np.random.default_rng(0)
    entries = rng.choice(np.array([-1, 1], "f"), n), rng.integers(m, size=n), np.arange(n + 1)
    rows = scipy.sparse.csc_matrix(entries, (m, n)).tocsr()
    starts, columns, signs = map(torch.from_numpy, (rows.indptr, rows.indices, rows.data))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that sparse tensors are in beta
        signs = signs.to(getattr(torch, job.dtype))
        matrix = torch.sparse_csr_tensor(starts, columns, signs, (m, n)).cuda()
    return lambda given: torch.mm(matrix, given[0].T).T


def _dao() -> Peer:
    transform = importlib.import_module("fast_hadamard_transform").hadamard_transform
    return lambda given: transform(given[0], given[0].shape[1] ** -0.5)
