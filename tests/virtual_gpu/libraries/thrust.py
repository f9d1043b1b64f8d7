"""In place of cupy.cuda.thrust, which holds machine code and a CUDA runtime of its own."""

import numpy as np

from tests.virtual_gpu.libraries.calls import Call

available = True


def lexsort(dtype, order, keys, key_count, length):
    call = Call("Thrust")
    given = call.array(keys, dtype, (key_count, length))
    call.queue_copy(call.array(order, "l", (length,)), lambda: np.lexsort(given))


def argsort(dtype, order, values, _work, shape, descending=False):
    assert not descending
    call = Call("Thrust")
    given = call.array(values, dtype, tuple(shape))
    call.queue_copy(call.array(order, "l", tuple(shape)), lambda: np.argsort(given, kind="stable"))
