"""cuBLAS, under the names of CuPy's bindings. Matrices are in Fortran order."""

import threading

import numpy as np
import scipy.linalg

from tests.virtual_gpu import native
from tests.virtual_gpu.libraries.calls import DTYPES, Call, host_scalar

CUBLAS_OP_N, CUBLAS_OP_T, CUBLAS_OP_C = range(3)
CUBLAS_FILL_MODE_LOWER, CUBLAS_FILL_MODE_UPPER = range(2)
CUBLAS_DIAG_NON_UNIT = CUBLAS_SIDE_LEFT = 0
CUBLAS_POINTER_MODE_HOST, CUBLAS_POINTER_MODE_DEVICE = range(2)
CUBLAS_COMPUTE_32F, CUBLAS_COMPUTE_32F_PEDANTIC = 68, 69
CUBLAS_COMPUTE_64F, CUBLAS_COMPUTE_64F_PEDANTIC = 70, 71
CUBLAS_COMPUTE_32F_FAST_TF32 = 77
CUBLAS_GEMM_DEFAULT, CUBLAS_GEMM_DEFAULT_TENSOR_OP = -1, 99

_handle = threading.local()


def create():
    return 1


def destroy(handle):
    pass


def getPointerMode(handle):
    return getattr(_handle, "pointer_mode", CUBLAS_POINTER_MODE_HOST)


def setPointerMode(handle, mode):
    _handle.pointer_mode = mode


def _matrices(call, operand, rows, columns, count, op=CUBLAS_OP_N):
    pointer, kind, leading, stride = operand
    stored = (rows, columns) if op == CUBLAS_OP_N else (columns, rows)
    assert leading >= stored[0], "CUBLAS_STATUS_INVALID_VALUE"
    assert op != CUBLAS_OP_C or DTYPES[kind] in "fd"
    stack = call.array(pointer, DTYPES[kind], (count, *stored), (stride, 1, leading))
    return stack if op == CUBLAS_OP_N else stack.swapaxes(1, 2)


def _product(a, b):
    """Adds each entry's terms one by one, as cuBLAS may. NumPy's blocked sums would flatter it."""
    if a.dtype.kind == "c":
        return a @ b
    transposed = np.zeros((b.shape[1], a.shape[0]), a.dtype)
    native.add_product(np.ascontiguousarray(b.T), np.ascontiguousarray(a.T), transposed)
    return transposed.T


def gemmStridedBatchedEx(handle, op_a, op_b, m, n, k, alpha, *rest):
    a, b, beta, c, (count, compute_type, _) = rest[:4], rest[4:8], rest[8], rest[9:13], rest[13:]
    dtype, call = DTYPES[c[1]], Call("cuBLAS")
    assert (host_scalar(alpha, dtype), host_scalar(beta, dtype)) == (1, 0)
    assert compute_type != CUBLAS_COMPUTE_32F_FAST_TF32
    a, b = _matrices(call, a, m, k, count, op_a), _matrices(call, b, k, n, count, op_b)
    call.queue_copy(_matrices(call, c, m, n, count), lambda: list(map(_product, a, b)))


def gemmEx(handle, op_a, op_b, m, n, k, alpha, *rest):
    a, b, beta, c, options = rest[:3], rest[3:6], rest[6], rest[7:10], rest[10:]
    gemmStridedBatchedEx(handle, op_a, op_b, m, n, k, alpha, *a, 0, *b, 0, beta, *c, 0, 1, *options)


def _copy_of(kind):
    """?geam, which CuPy uses only to change a matrix's order."""

    def geam(handle, op_a, op_b, m, n, alpha, a, lda, beta, b, ldb, c, ldc):
        call, dtype = Call("cuBLAS"), DTYPES[kind]
        assert (host_scalar(alpha, dtype), host_scalar(beta, dtype)) == (1, 0)
        source = _matrices(call, (a, kind, lda, 0), m, n, 1, op_a)
        call.queue_copy(_matrices(call, (c, kind, ldc, 0), m, n, 1), lambda: source)

    return geam


def _norm_of(dtype):
    def nrm2(handle, n, x, step, result):
        assert getPointerMode(handle) == CUBLAS_POINTER_MODE_DEVICE
        call = Call("cuBLAS")
        vector = call.array(x, dtype, (n,), (step,))
        call.queue_copy(call.array(result, dtype.lower(), ()), lambda: np.linalg.norm(vector))

    return nrm2


def _solver_of(kind):
    def trsm(handle, side, triangle, op, diagonal, m, n, alpha, a, lda, b, ldb):
        call, dtype = Call("cuBLAS"), DTYPES[kind]
        (A,), (B,) = (
            _matrices(call, (a, kind, lda, 0), m, m, 1),
            _matrices(call, (b, kind, ldb, 0), m, n, 1),
        )
        solve, factor = scipy.linalg.get_blas_funcs("trsm", dtype=dtype), host_scalar(alpha, dtype)
        options = {"side": side, "lower": triangle == CUBLAS_FILL_MODE_LOWER, "diag": diagonal}
        call.queue_copy(B, lambda: solve(factor, A, B, trans_a=op, **options))

    return trsm


strsm, dtrsm, ctrsm, ztrsm = map(_solver_of, DTYPES)
sgeam, dgeam, cgeam, zgeam = map(_copy_of, DTYPES)
snrm2, dnrm2, scnrm2, dznrm2 = map(_norm_of, DTYPES.values())
