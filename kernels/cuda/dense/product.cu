// out[p, k] = sum over j of x[p, j] * matrix[j, k], for POINTS rows of x in each read of the matrix. x and out have any
// strides, and the matrix is contiguous along j or along k.
//
// A team of threads shares each output, and each member takes every team-th term. A long sum is also split among thread
// blocks. Split s then writes its partial sums to the columns from s * outputs on, and common/add_splits.cu adds them.
#include "common/layout.cuh"

// This mirrors `Product` in fastjl/backends/cuda/dense/product.py, which describes each field.
struct Product {
  i64 points, terms, outputs, term_stride, output_stride, team, team_is_a_warp, terms_per_split;
  i64 point_groups, output_groups;
};

KERNEL dense_product(const char* __restrict__ x, Layout x_layout, const Real* __restrict__ matrix, char* out,
                     Layout out_layout, Product all) {
  __shared__ Real partial_sums[POINTS][THREADS];
  const u32 team = all.team, width = THREADS / team, rest = blockIdx.x / (u32)all.point_groups;
  const u32 member = all.team_is_a_warp ? threadIdx.x % 32 : threadIdx.x / width;
  const u32 place = all.team_is_a_warp ? threadIdx.x / 32 : threadIdx.x % width;
  const i64 first_point = (i64)(blockIdx.x % (u32)all.point_groups) * POINTS, split = rest / (u32)all.output_groups;
  const i64 output = (i64)(rest % (u32)all.output_groups) * width + place, first = split * all.terms_per_split + member;
  const i64 left = min(all.terms, (split + 1) * all.terms_per_split) - first;
  const u32 count = output < all.outputs && left > 0 ? ((u32)left + team - 1) / team : 0;

  const Real* entry = matrix + first * all.term_stride + output * all.output_stride;
  const char* numbers[POINTS];  // past the end of the batch, these repeat the last point
  UNROLL
  for (int p = 0; p < POINTS; ++p)
    numbers[p] = x + min(first_point + p, all.points - 1) * x_layout.row_stride + first * x_layout.stride;
  Real sums[POINTS] = {};
  UNROLL_BY(8)
  for (u32 i = 0; i < count; ++i, entry += team * all.term_stride) {
    UNROLL
    for (int p = 0; p < POINTS; ++p) {
      sums[p] += *entry * (Real) * (const Input*)numbers[p];
      numbers[p] += team * x_layout.stride;
    }
  }

  UNROLL
  for (int p = 0; p < POINTS; ++p) {
    if (all.team_is_a_warp) sums[p] = warp_sum(sums[p]);
    else partial_sums[p][threadIdx.x] = sums[p];
  }
  __syncthreads();
  if (member || output >= all.outputs) return;
  UNROLL
  for (int p = 0; p < POINTS; ++p) {
    if (!all.team_is_a_warp) ROLLED
    for (u32 other = 1; other < team; ++other) sums[p] += partial_sums[p][other * width + place];
    if (first_point + p < all.points) element(out, out_layout, first_point + p, split * all.outputs + output) = sums[p];
  }
}
