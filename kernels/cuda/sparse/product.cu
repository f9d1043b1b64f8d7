// out[p, k] = sum over the entries e of row k of values[e] * x[p, indices[e]], for a matrix in CSR format. x and out
// have any strides. A TEAM of threads shares the entries of a row.
//
// With IS_INTERLEAVED, x comes from sparse/interleave.cu instead. Then an entry is read once for a whole group of
// points, and all of the cache line that it asks for is used.
#include "sparse/groups.cuh"

constexpr int WIDTH = IS_INTERLEAVED ? VECTOR : 1;           // points for each thread
constexpr int ACROSS = IS_INTERLEAVED ? GROUP / VECTOR : 1;  // threads that take the same entry
constexpr int TERMS_PER_SUM = 128;                           // summing in batches keeps the rounding error small

KERNEL sparse_product(const char* __restrict__ x, char* out, Layout from, Layout to, i64 points, i64 n, i64 outputs,
                      const i64* __restrict__ starts, const int* __restrict__ indices,
                      const Real* __restrict__ values) {
  const i64 index = global_thread() / (TEAM * ACROSS), group = index / outputs, k = index - group * outputs;
  if (group * ACROSS * WIDTH >= points) return;
  const int member = threadIdx.x / ACROSS % TEAM, slice = threadIdx.x % ACROSS;
  const auto read = [&](int column) -> Vector {
    if constexpr (IS_INTERLEAVED) return ((const Vector*)x)[(group * n + column) * ACROSS + slice];
    else return {{(Real) * (const Input*)(x + group * from.row_stride + column * from.stride)}};
  };

  Real totals[WIDTH] = {};
  ROLLED
  for (i64 entry = starts[k] + member, end = starts[k + 1]; entry < end; entry += TEAM * TERMS_PER_SUM) {
    Real sums[WIDTH] = {};
    const int count = min((end - entry + TEAM - 1) / TEAM, (i64)TERMS_PER_SUM);
    UNROLL_BY(8)
    for (int e = 0; e < count; ++e) {
      const Vector numbers = read(indices[entry + e * TEAM]);
      UNROLL
      for (int i = 0; i < WIDTH; ++i) sums[i] += values[entry + e * TEAM] * numbers.values[i];
    }
    UNROLL
    for (int i = 0; i < WIDTH; ++i) totals[i] += sums[i];
  }
  UNROLL
  for (int i = 0; i < WIDTH; ++i) {
    UNROLL
    for (int lane = TEAM * ACROSS / 2; lane >= ACROSS; lane /= 2) totals[i] += from_lane_xor(totals[i], lane);
    const i64 point = (group * ACROSS + slice) * WIDTH + i;
    if (member == 0 && point < points) element(out, to, point, k) = totals[i];
  }
}
