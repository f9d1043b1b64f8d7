// All the CPU kernels. This file is compiled once for each instruction set, with TARGET as the set's namespace.
#include "common/philox.h"
#include "common/sampling.h"
#include "dense/batched.h"
#include "dense/matmul.h"
#include "hadamard/fwht.h"
#include "hadamard/shuffled.h"
#include "least_squares/gradient.h"
#include "rotation/random_hadamard.h"
#include "rotation/rotation.h"
#include "sketch/sketch.h"
#include "sparse/input.h"
#include "sparse/product.h"

namespace fastjl::TARGET {

// The yardstick of the benchmarks: one threaded sum over a contiguous row of float32.
double read_all(const Matrix& x) {
  constexpr i64 W = lanes<float>, chunk = 4 * task_elements, streams = 4;
  const i64 chunks = ceil_div(x.columns, chunk);
  const SharedBuffer shared(chunks * sizeof(double));
  double* const partials = static_cast<double*>(shared.data);
  parallel_for(chunks, [&](i64 item) {
    const float* from = pointer<float>(x, 0, item * chunk);
    const i64 count = min(chunk, x.columns - item * chunk), per_stream = count / (streams * W) * W;
    Vec<float> sums[streams] = {};
    for (i64 i = 0; i < per_stream; i += W) {
      UNROLL
      for (int s = 0; s < streams; ++s) {
        prefetch(from + s * per_stream + i, most_prefetched_bytes);
        sums[s] += load(from + s * per_stream + i);
      }
    }
    double total = 0;
    for (i64 i = 0; i < streams * W; ++i) total += sums[i / W][i % W];
    for (i64 i = streams * per_stream; i < count; ++i) total += from[i];
    partials[item] = total;
  });
  double total = 0;
  for (i64 i = 0; i < chunks; ++i) total += partials[i];
  return total;
}

template <class T>
constexpr Kernels kernels{lanes<T>,
                          pick_vectors,
                          prefers_deferred_stages<T>,
                          sample<T>,
                          sample_adjoint<T>,
                          sample_parts<T>,
                          sketch<T>,
                          sketch_adjoint<T>,
                          sketch_parts<T>,
                          fwht<T>,
                          shuffled_fwht<T>,
                          shuffled_sample<T>,
                          rotate<T, false>,
                          rotate<T, true>,
                          RandomHadamardProduct<T, false>::run,
                          RandomHadamardProduct<T, true>::run,
                          copy<T>,
                          matmul<T>,
                          BatchedProduct<T>::run,
                          scatter<T>,
                          gather<T>,
                          multiply_sparse_rows<T, SketchAdder>,
                          multiply_sparse_rows<T, SignsAdder>,
                          multiply_sparse_rows<T, HadamardAdder>,
                          multiply_sparse_rows<T, StoredAdder>,
                          dense_gradient<T>,
                          sparse_gradient<T>,
                          half_sparse_gram<T>,
                          normals<T>};

const Target target{kernels<float>, kernels<double>, philox_blocks, philox_range, read_all};

}  // namespace fastjl::TARGET
