// sums[p, j] = scale * y[p, targets[j]]: the adjoint of the fold, and the first half of fastjl.sketch's adjoint. `sums`
// is contiguous with `size` columns, and y has any type and strides.
#include "common/layout.cuh"

KERNEL sketch_unfold(const char* y, Layout layout, const u32* targets, i64 size, Real* sums, i64 count, Real scale) {
  const i64 index = global_thread();
  if (index < count) sums[index] = load_one(y, layout, index / size, targets[index % size]) * scale;
}
