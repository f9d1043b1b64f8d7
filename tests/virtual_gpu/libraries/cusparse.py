"""cuSPARSE, under the names of CuPy's bindings: enough for `toarray` and `tocsr`.

A descriptor here is a function that views its arrays within a given call.
"""

import numpy as np
import scipy.sparse

from tests.virtual_gpu.libraries.calls import DTYPES, Call

CUSPARSE_INDEX_32I, CUSPARSE_INDEX_64I = "i", "l"


def __getattr__(name):
    if name.startswith("CUSPARSE_"):  # the other constants do not matter here
        return 0
    raise AttributeError(f"the virtual GPU has no cusparse.{name}")


def _nothing(*_):
    return None


def _a_few_bytes(*_):
    return 8


destroy = destroyMatDescr = destroySpMat = destroyDnMat = destroySpVec = destroyDnVec = _nothing
csrGet = dnMatGet = spVecGet = dnVecGet = _nothing
setMatType = setMatIndexBase = is_cuda_python_build = _nothing
sparseToDense_bufferSize = csr2cscEx2_bufferSize = xcoosort_bufferSizeExt = _a_few_bytes


def create():
    return 1


createMatDescr = create


def get_build_version():
    return 12600


def getVersion(handle):
    return get_build_version()


def _integers(call, pointer, count):
    return call.array(pointer, "i", (count,))


def createCsr(m, n, nnz, starts, indices, data, starts_dtype, indices_dtype, base, kind):
    def view(call):
        parts = (
            call.array(data, DTYPES[kind], (nnz,)),
            call.array(indices, indices_dtype, (nnz,)),
            call.array(starts, starts_dtype, (m + 1,)),
        )
        return lambda: scipy.sparse.csr_array(parts, shape=(m, n))  # once they have been written

    return view


def createDnMat(m, n, leading, pointer, kind, order):
    return lambda call: call.array(pointer, DTYPES[kind], (m, n), (1, leading))


def sparseToDense(handle, sparse, dense, *_):
    call = Call("cuSPARSE")
    matrix = sparse(call)
    call.queue_copy(dense(call), lambda: matrix().toarray())


def csr2cscEx2(handle, m, n, nnz, data, starts, indices, to_data, to_starts, to_indices, kind, *_):
    call = Call("cuSPARSE")
    matrix = createCsr(m, n, nnz, starts, indices, data, "i", "i", 0, kind)(call)
    call.queue_copy(call.array(to_data, DTYPES[kind], (nnz,)), lambda: matrix().tocsc().data)
    call.queue_copy(_integers(call, to_indices, nnz), lambda: matrix().tocsc().indices)
    call.queue_copy(_integers(call, to_starts, n + 1), lambda: matrix().tocsc().indptr)


def xcsr2coo(handle, starts, nnz, m, rows, base):
    call = Call("cuSPARSE")
    given = _integers(call, starts, m + 1)
    call.queue_copy(_integers(call, rows, nnz), lambda: np.repeat(np.arange(m), np.diff(given)))


def xcoo2csr(handle, rows, nnz, m, starts, base):
    call = Call("cuSPARSE")
    given = _integers(call, rows, nnz)
    call.queue_copy(_integers(call, starts, m + 1), lambda: given.searchsorted(np.arange(m + 1)))


# CuPy 13 sorts coordinates with the following.


def createIdentityPermutation(handle, n, pointer):
    call = Call("cuSPARSE")
    call.queue_copy(_integers(call, pointer, n), lambda: np.arange(n))


def xcoosortByRow(handle, m, n, nnz, rows, columns, order, buffer):
    call = Call("cuSPARSE")
    parts = [_integers(call, pointer, nnz) for pointer in (columns, rows, order)]

    def sort():
        by_place = np.lexsort(parts[:2])
        for part in parts:
            part[...] = part[by_place]

    call.queue(sort)


def createSpVec(size, nnz, indices, values, indices_dtype, base, kind):
    return lambda call: (
        call.array(indices, indices_dtype, (nnz,)),
        call.array(values, DTYPES[kind], (nnz,)),
    )


def createDnVec(size, values, kind):
    return lambda call: call.array(values, DTYPES[kind], (size,))


def gather(handle, dense, sparse):
    call = Call("cuSPARSE")
    source, (indices, values) = dense(call), sparse(call)
    call.queue_copy(values, lambda: source[indices])
