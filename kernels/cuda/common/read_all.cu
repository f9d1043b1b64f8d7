// The benchmarks' yardstick: sums `count` contiguous numbers, with 16-byte loads. sums[w] gets warp w's partial sum.
#include "common/basics.cuh"

KERNEL read_all(const Real* __restrict__ x, i64 count, Real* sums) {
  constexpr int IN_FLIGHT = 4;
  const i64 threads = (i64)gridDim.x * THREADS, vectors = count / VECTOR;
  Real sum = global_thread() < count % VECTOR ? x[count - 1 - global_thread()] : 0;
  for (i64 first = global_thread(); first < vectors; first += IN_FLIGHT * threads) {
    Vector loaded[IN_FLIGHT] = {};
    UNROLL
    for (int p = 0; p < IN_FLIGHT; ++p)
      if (first + p * threads < vectors) loaded[p] = ((const Vector*)x)[first + p * threads];
    UNROLL
    for (int i = 0; i < IN_FLIGHT * VECTOR; ++i) sum += loaded[i / VECTOR].values[i % VECTOR];
  }
  sum = warp_sum(sum);
  if (threadIdx.x % 32 == 0) sums[global_thread() / 32] = sum;
}
