"""cuSOLVER's dense routines, under the names of CuPy's bindings, on SciPy's LAPACK."""

import scipy.linalg

from tests.virtual_gpu.libraries import cublas
from tests.virtual_gpu.libraries.calls import Call

_LETTERS = {"s": "f", "d": "d", "c": "F", "z": "D"}


def create():
    return 1


def destroy(handle):
    pass


class _Solving(Call):
    def __init__(self, dtype, info):
        super().__init__("cuSOLVER")
        self.dtype, self.info = dtype, self.array(info, "i", ())

    def matrix(self, pointer, rows, columns, leading):
        assert leading >= rows, "CUSOLVER_STATUS_INVALID_VALUE"
        return self.array(pointer, self.dtype, (rows, columns), (1, leading))

    def queue_lapack(self, name, compute, *targets):
        """compute(routine) returns a value for each target, and last the status."""

        def work():
            *values, self.info[...] = compute(scipy.linalg.get_lapack_funcs(name, dtype=self.dtype))
            for target, value in zip(targets, values, strict=False):
                target[...] = value

        self.queue(work)


def _geqrf(dtype, m, n, a, lda, tau, _work, _size, info):
    call = _Solving(dtype, info)
    A = call.matrix(a, m, n, lda)
    call.queue_lapack("geqrf", lambda f: f(A), A, call.array(tau, dtype, (min(m, n),)))


def _orgqr(dtype, m, n, k, a, lda, tau, _work, _size, info):
    call = _Solving(dtype, info)
    A, factors = call.matrix(a, m, n, lda), call.array(tau, dtype, (k,))
    call.queue_lapack("orgqr", lambda f: f(A, factors), A)


def _potrf(dtype, side, n, a, lda, _work, _size, info):
    call, lower = _Solving(dtype, info), side == cublas.CUBLAS_FILL_MODE_LOWER
    A = call.matrix(a, n, n, lda)
    call.queue_lapack("potrf", lambda f: f(A, lower=lower, clean=False), A)


def _gesvd(dtype, job_u, job_vt, m, n, a, lda, s, u, ldu, vt, ldvt, _work, _size, _real, info):
    assert m >= n, "CUSOLVER_STATUS_INVALID_VALUE"
    call, is_full = _Solving(dtype, info), job_u == ord("A")
    A, values = call.matrix(a, m, n, lda), call.array(s, dtype.lower(), (n,))
    left = A if job_u == ord("O") else call.matrix(u, m, m if is_full else n, ldu)
    right = A[:n] if job_vt == ord("O") else call.matrix(vt, n, n, ldvt)
    call.queue_lapack("gesvd", lambda f: f(A, full_matrices=is_full), left, values, right)


def __getattr__(name):
    routines = {"geqrf": _geqrf, "orgqr": _orgqr, "ungqr": _orgqr, "potrf": _potrf, "gesvd": _gesvd}
    if name.startswith("__"):
        raise AttributeError(name)

    def routine(handle, *arguments):
        if name[1:6] not in routines:
            raise NotImplementedError(f"the virtual GPU has no cusolver.{name}")
        if name.endswith("_bufferSize"):
            return 1
        return routines[name[1:]](_LETTERS[name[0]], *arguments)

    return routine
