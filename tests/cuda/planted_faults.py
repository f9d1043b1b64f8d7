"""Faults that the tests must notice. As a pytest plug-in, this plants the one that is named in
PLANTED_FAULT, without touching any file.
"""

import importlib.machinery
import os
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Fault:
    path: str
    right: str
    wrong: str
    noticed_by: str  # a test file, and then a -k expression

    def planted_in(self, text):
        assert text.count(self.right) >= 1, f"{self.path} no longer has {self.right!r}"
        return text.replace(self.right, self.wrong)


KERNELS, BACKEND, ADAPTERS = "kernels/cuda/", "fastjl/backends/cuda/", "fastjl/adapters/"
TENSORS = "fastjl/torch/calls/"
FAULTS = {
    "add_splits steps by 64": Fault(
        KERNELS + "common/add_splits.cu",
        "split += 32",
        "split += 64",
        "cuda/test_kernels.py whole_device and 108-dct",
    ),
    "a shuffle mask of 0xffff": Fault(
        KERNELS + "common/basics.cuh",
        "ALL_LANES = 0xffffffffu",
        "ALL_LANES = 0xffffu",
        "cuda/test_plans.py two_reads and virtual-8192",
    ),
    "float16 infinity becomes finite": Fault(
        KERNELS + "common/basics.cuh",
        '"h"(bits));',
        '"h"(bits)); value = value > 65504 ? 65504 : value;',
        "cuda/test_kernels.py 16_bit and 1-float16",
    ),
    "a 32-bit Philox counter": Fault(
        KERNELS + "common/philox.cuh",
        "Stream stream, u64 block",
        "Stream stream, unsigned block",
        "cuda/test_kernels.py far_into and gaussian",
    ),
    "no barrier between Hadamard steps": Fault(
        KERNELS + "hadamard/tile.cuh",
        "first_pass(tiling, v);\n  __syncthreads();",
        "first_pass(tiling, v);",
        "cuda/test_kernels.py whole_device and virtual-hadamard",
    ),
    "no barrier between FFT steps": Fault(
        KERNELS + "fourier/forward.cu",
        "apply_roots(z);\n      __syncthreads();",
        "apply_roots(z);",
        "cuda/test_kernels.py whole_device and virtual-dft",
    ),
    "misaligned vector loads": Fault(
        "fastjl/backends/common/forms.py",
        "self.misalignment % size == 0",
        "True",
        "operators/test_calls.py kept_apart and hadamard",
    ),
    "a read past the last sign bit": Fault(
        KERNELS + "common/arrange_signs.cu",
        "bit < bit_count",
        "bit <= bit_count",
        "cuda/test_kernels.py types_of_the_parameters and virtual-f",
    ),
    "a 32-bit row offset": Fault(
        KERNELS + "hadamard/tile.cuh",
        "start + r * strides.row + c * strides.column); });\n  }\n\n  template",
        "start + (u32)(r * strides.row) + c * strides.column); });\n  }\n\n  template",
        "cuda/test_kernels.py past_2_to_the_32",
    ),
    "a 32-bit tile sign": Fault(
        BACKEND + "hadamard/thread_tables.py",
        "np.divmod(table.rows()[k],",
        "np.divmod(table.rows()[k] % 2**32,",
        "operators/test_sors.py huge_operator",
    ),
    "float16 denormals are flushed": Fault(
        KERNELS + "common/basics.cuh",
        '"h"(bits));',
        '"h"(bits)); value = bits & 0x7c00 ? value : 0;',
        "cuda/test_kernels.py 16_bit and 1-float16",
    ),
    "twiddles lose their low bits": Fault(
        KERNELS + "fourier/twiddles.cuh",
        "turn.high * multiple + __umul64hi(turn.low, multiple)",
        "(turn.high >> 16 << 16) * multiple",
        "operators/test_sors.py long_vectors and 150528-dct",
    ),
    "one random entry too many": Fault(
        KERNELS + "dense/random_entries.cu",
        "at < count",
        "at <= count",
        "cuda/test_kernels.py types_of_the_parameters and virtual-f",
    ),
    "the seed's high word is ignored": Fault(
        KERNELS + "common/philox.cuh",
        "c[0] = block + 1,",
        "stream.key_high = 0, c[0] = block + 1,",
        "cuda/test_kernels.py far_into and rademacher",
    ),
    "every lane writes a sum": Fault(
        KERNELS + "common/read_all.cu",
        "if (threadIdx.x % 32 == 0) sums",
        "sums",
        "cuda/test_kernels.py races and virtual-f",
    ),
    "an argument of the wrong width": Fault(
        BACKEND + "hadamard/fwht.py",
        "np.int32(total)",
        "np.int64(total)",
        "cuda/test_kernels.py types_of_the_parameters and virtual-f",
    ),
    "no wait for a table": Fault(
        BACKEND + "common/device.py",
        "self.xp.cuda.get_current_stream().synchronize()  # other",
        "pass  # other",
        "cuda/test_streams.py two_streams and sparse_sign",
    ),
    "work arrays of a graph come from the pool": Fault(
        BACKEND + "common/capture.py",
        "memory.work_arrays_from(cupy, lend)",
        "cupy.cuda.Device()",
        "cuda/test_capture.py partial_sums and virtual-hadamard",
    ),
    "a graph's tables are freed": Fault(
        BACKEND + "common/device.py",
        "capture.hold_for_good(reading)",
        "pass",
        "cuda/test_capture.py outlives",
    ),
    "streams share an FFT plan": Fault(
        BACKEND + "common/cufft.py",
        "cupy.cuda.get_current_stream().ptr)",
        "0)",
        "cuda/test_streams.py two_streams and partial_circulant",
    ),
    "overlap ignores negative strides": Fault(
        "fastjl/backends/common/forms.py",
        "return range(first, sum(reaches) - first",
        "return range(0, sum(reaches) - 2 * first",
        "cuda/test_dlpack.py either_end",
    ),
    "one long sum in cuBLAS": Fault(
        BACKEND + "dense/product.py",
        "_MOST_TERMS = 4096",
        "_MOST_TERMS = 2**30",
        "cuda/test_kernels.py long_sums and 524365",
    ),
    "the device stays as it is": Fault(
        BACKEND + "common/device.py",
        "self.xp.cuda.Device(self.device)",
        "self.xp.cuda.Device()",
        "cuda/test_streams.py not_current and sors-hadamard",
    ),
    "a long vector is never split": Fault(
        BACKEND + "common/plan.py",
        "int(total / (4 * sums_per_element))",
        "1",
        "cuda/test_plans.py fill_the_device and hadamard",
    ),
    "a thread block's two partial sums are one": Fault(
        KERNELS + "common/plan.cuh",
        "2 * (i64)block + !is_first",
        "2 * (i64)block",
        "cuda/test_plans.py any_number and 7-hadamard",
    ),
    "a reduction's partial sums are added twice": Fault(
        KERNELS + "common/add_partial_sums.cu",
        " || (!by_reduction && first + 1 != blockIdx.x)",
        "",
        "cuda/test_plans.py any_number and hadamard",
    ),
    "a second adjoint pass overwrites the first": Fault(
        BACKEND + "hadamard/sampled.py",
        "adjoint and bool(launches)",
        "False",
        "cuda/test_plans.py repeat_more_often",
    ),
    "no opt-in for shared memory": Fault(
        BACKEND + "common/kernels.py",
        "48 * 1024",
        "96 * 1024",
        "cuda/test_plans.py two_reads and virtual-8192",
    ),
    "a repeated call ignores alignment": Fault(
        ADAPTERS + "cupy_arrays.py",
        "cupy, 15",
        "cupy, 0",
        "operators/test_calls.py kept_apart and hadamard",
    ),
    "a repeated call ignores its parts' alignment": Fault(
        "fastjl/operators/calls.py",
        "reduce(or_, x) & bits",
        "0",
        "cuda/test_parts.py any_alignment and sors",
    ),
    "a part's copied tile is one too far": Fault(
        KERNELS + "common/gather_parts.cu",
        "first_tile + i - part.skipped - staying",
        "first_tile + i - part.skipped",
        "cuda/test_parts.py bits_of_the_joined and f-sors",
    ),
    "a graph on tensors loses its tables": Fault(
        TENSORS + "runner.py",
        "not (stream and runtime.streamIsCapturing(stream))",
        "True",
        "pytorch/test_cuda_tensors.py outlives and False-plain",
    ),
    "a repeated call ignores a capture": Fault(
        ADAPTERS + "cupy_arrays.py",
        " and not (stream.ptr and stream.is_capturing())",
        "",
        "cuda/test_capture.py outlives",
    ),
    "a repeated call ignores an overlap": Fault(
        "fastjl/backends/common/forms.py",
        "first.start - second.stop + 1",
        "first.start",
        "operators/test_calls.py still_finds",
    ),
    "no barrier between a sketch's tiles": Fault(
        KERNELS + "sketch/forward.cu",
        "all_butterflies<ROWS>(v);\n      __syncthreads();",
        "all_butterflies<ROWS>(v);",
        "cuda/test_sketch_plans.py any_number and virtual-1-1024",
    ),
    "a sketch forgets its second copy of the sums": Fault(
        KERNELS + "sketch/forward.cu",
        "sum_at(place, 0) + sum_at(place, 1)",
        "sum_at(place, 0)",
        "cuda/test_sketch_plans.py any_number and virtual-1-200",
    ),
    "no wait for a staged tile": Fault(
        KERNELS + "sketch/staged.cu",
        "wait_for_copies<STAGES - 2>();",
        "wait_for_copies<STAGES - 1>();",
        "cuda/test_sketch_staged.py any_number and virtual-7",
    ),
    "two registers of a fragment are swapped": Fault(
        KERNELS + "common/tensor_cores.cuh",
        '"r"(a[1]), "r"(a[2])',
        '"r"(a[2]), "r"(a[1])',
        "cuda/test_sketch_staged.py any_number and virtual-7",
    ),
    "a rotation's team does not wait": Fault(
        KERNELS + "rotation/chunks.cu",
        "within);\n    wait_for<TEAM>();",
        "within);",
        "cuda/test_rotation_kernels.py in_chunks and virtual-896",
    ),
    "random_hadamard combines before all is transformed": Fault(
        KERNELS + "rotation/random_hadamard.cu",
        "  __syncthreads();\n",
        "",
        "cuda/test_random_hadamard_kernel.py no_race and virtual-576",
    ),
    "a sketch's stride is cut to 32 bits": Fault(
        BACKEND + "sketch/block.py",
        "abs(stride) < 2**31",
        "abs(stride) < 2**32",
        "cuda/test_sketch_plans.py far_apart",
    ),
    "the caller's stream is lost": Fault(
        TENSORS + "memory.py",
        "previous.use()",
        "cupy.cuda.Stream.null.use()",
        "pytorch/test_cuda_tensors.py restores",
    ),
}


def _plant(fault):
    """Edits the text on its way to NVRTC or to Python's compiler."""
    read_text, loader = Path.read_text, importlib.machinery.SourceFileLoader
    get_code = loader.get_code

    def read_planted(path, *arguments, **options):
        text = read_text(path, *arguments, **options)
        return fault.planted_in(text) if path.match(fault.path) else text

    def get_planted_code(self, name):
        if not Path(self.path).match(fault.path):
            return get_code(self, name)
        return compile(Path(self.path).read_text(), self.path, "exec")

    Path.read_text, loader.get_code = read_planted, get_planted_code


if name := os.environ.get("PLANTED_FAULT"):
    _plant(FAULTS[name])
