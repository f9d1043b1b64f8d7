// Joins the partial results of fourier/general.cu or dense/product.cu in a fixed order. A warp makes one output.
#include "common/layout.cuh"

KERNEL add_splits(const Real* __restrict__ partials, char* out, Layout layout, i64 count, i64 blocks, i64 splits,
                i64 outputs) {
  const i64 index = global_thread() / 32;
  if (index >= count) return;
  const i64 unit = index / outputs, k = index - unit * outputs;
  Real sum = 0;
  for (i64 split = threadIdx.x % 32; split < splits; split += 32)
    sum += partials[(unit * splits + split) * outputs + k];
  sum = warp_sum(sum);
  if (threadIdx.x % 32 == 0) element(out, layout, unit / blocks, unit % blocks * outputs + k) = sum;
}
