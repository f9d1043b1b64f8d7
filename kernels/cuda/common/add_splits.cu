// out[row, block * outputs + k] = sum over s of partials[row, block, s, k], where `partials` is contiguous, with shape
// (rows, blocks, splits, outputs). It finishes fourier/general.cu and dense/product.cu. One warp makes each of the
// `count` results, in a fixed order.
#include "common/layout.cuh"

KERNEL add_splits(const Real* __restrict__ partials, char* out, Layout layout, i64 count, i64 blocks, i64 splits,
                  i64 outputs) {
  const i64 index = global_thread() / 32;
  if (index >= count) return;
  const i64 row_block = index / outputs, k = index - row_block * outputs;
  Real sum = 0;
  for (i64 split = threadIdx.x % 32; split < splits; split += 32)
    sum += partials[(row_block * splits + split) * outputs + k];
  sum = warp_sum(sum);
  if (threadIdx.x % 32 == 0) element(out, layout, row_block / blocks, row_block % blocks * outputs + k) = sum;
}
