// Many small dense products: out[i, j] = scale * a[i, j] b[i, j], where each array is a two-dimensional stack of
// matrices with any strides. fastjl.outer_sketch multiplies its diagonal blocks with this.
//
// A thread makes HEIGHT rows of one column. Neighbouring threads take neighbouring columns, so their loads of b are
// coalesced and their loads of a are broadcasts.
#include "common/basics.cuh"

// In numbers. This and `Sizes` mirror fastjl/backends/cuda/dense/batched.py.
struct Strides {
  i64 outer, inner, row, column;
};

struct Sizes {
  i64 threads, inner, rows, depth, columns, adds;
};

KERNEL batched_product(const Real* __restrict__ a, Strides a_strides, const Real* __restrict__ b, Strides b_strides,
                       Real* out, Strides out_strides, Sizes all, Real scale) {
  constexpr int TERMS_PER_SUM = 128;  // summing in batches keeps the rounding error small
  if (global_thread() >= all.threads) return;
  const i64 row_groups = (all.rows + HEIGHT - 1) / HEIGHT, column = global_thread() % all.columns;
  const i64 group = global_thread() / all.columns, row = group % row_groups * HEIGHT;
  const i64 outer = group / row_groups / all.inner, inner = group / row_groups % all.inner;
  const Real* factors[HEIGHT];  // past the last row, these repeat it
  UNROLL
  for (int r = 0; r < HEIGHT; ++r)
    factors[r] = a + outer * a_strides.outer + inner * a_strides.inner + min(row + r, all.rows - 1) * a_strides.row;
  b += outer * b_strides.outer + inner * b_strides.inner + column * b_strides.column;

  Real totals[HEIGHT] = {};
  ROLLED
  for (i64 left = all.depth; left > 0; left -= TERMS_PER_SUM) {
    Real sums[HEIGHT] = {};
    const int count = min(left, (i64)TERMS_PER_SUM);
    UNROLL_BY(4)
    for (int d = 0; d < count; ++d, b += b_strides.row) {
      UNROLL
      for (int r = 0; r < HEIGHT; ++r) sums[r] += *factors[r] * *b, factors[r] += a_strides.column;
    }
    UNROLL
    for (int r = 0; r < HEIGHT; ++r) totals[r] += sums[r];
  }

  out += outer * out_strides.outer + inner * out_strides.inner + column * out_strides.column;
  UNROLL
  for (int r = 0; r < HEIGHT; ++r) {
    if (row + r >= all.rows) break;
    Real& result = out[(row + r) * out_strides.row];
    result = all.adds ? result + scale * totals[r] : scale * totals[r];
  }
}
