// out[p, k] = sum over the entries e of row k of values[e] * x[p, indices[e]], for a matrix in CSR format. x and out
// have any strides. A team of 1 or 32 threads makes each output.
#include "common/layout.cuh"

KERNEL sparse_product(const char* __restrict__ x, Layout x_layout, char* out, Layout out_layout, i64 count, i64 outputs,
                      int team, const i64* __restrict__ starts, const int* __restrict__ indices,
                      const Real* __restrict__ values) {
  const i64 index = team == 1 ? global_thread() : global_thread() / 32;
  if (index >= count) return;
  const i64 row = index / outputs, k = index - row * outputs, end = starts[k + 1];
  const int member = threadIdx.x % team;
  Real sum = 0;
  for (i64 entry = starts[k] + member; entry < end;) {
    Real partial = 0;  // summing in batches keeps the rounding error of a long row small
    for (int i = 0; i < 128 && entry < end; ++i, entry += team)
      partial += values[entry] * load_one(x, x_layout, row, indices[entry]);
    sum += partial;
  }
  if (team > 1) sum = warp_sum(sum);
  if (member == 0) element(out, out_layout, row, k) = sum;
}
