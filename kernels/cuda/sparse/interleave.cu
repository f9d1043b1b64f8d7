// Copies points to the layout of sparse/groups.cuh, with zeros after the last. A thread block takes SPAN columns of one
// group. ARE_COLUMNS says that neighbours in x belong to different points.
#include "sparse/groups.cuh"

constexpr int EACH = GROUP * SPAN / THREADS;

KERNEL sparse_interleave(const char* __restrict__ x, Real* groups, Layout from, i64 points, i64 n) {
  __shared__ Real tile[GROUP][SPAN + 1];  // padded against bank conflicts
  const u32 spans = (n + SPAN - 1) / SPAN;
  const i64 group = blockIdx.x / spans, first = (i64)(blockIdx.x % spans) * SPAN;
  const u32 rows = min(points - group * GROUP, (i64)GROUP), columns = min(n - first, (i64)SPAN);
  const u32 row = ARE_COLUMNS ? threadIdx.x % GROUP : threadIdx.x / SPAN;
  const u32 column = ARE_COLUMNS ? threadIdx.x / GROUP : threadIdx.x % SPAN;
  constexpr u32 DOWN = ARE_COLUMNS ? 0 : THREADS / SPAN, ALONG = ARE_COLUMNS ? THREADS / GROUP : 0;

  const char* at = x + (group * GROUP + row) * from.row_stride + (first + column) * from.stride;
  Input numbers[EACH];
  UNROLL
  for (int i = 0; i < EACH; ++i, at += DOWN * from.row_stride + ALONG * from.stride)
    numbers[i] = row + i * DOWN < rows && column + i * ALONG < columns ? *(const Input*)at : Input{};
  UNROLL
  for (int i = 0; i < EACH; ++i) tile[row + i * DOWN][column + i * ALONG] = (Real)numbers[i];
  __syncthreads();
  Real* const target = groups + (group * n + first) * GROUP;
  UNROLL
  for (int i = 0; i < EACH; ++i)
    if (const u32 index = i * THREADS + threadIdx.x; index < columns * GROUP)
      target[index] = tile[index % GROUP][index / GROUP];
}
