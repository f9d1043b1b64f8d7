// The adjoint of the fold: each of fastjl.sketch's sums takes the value of its output.
#include "common/layout.cuh"

KERNEL sketch_unfold(const char* y, Layout layout, const u32* targets, i64 size, Real* sums, i64 count, Real scale) {
  const i64 index = global_thread();
  if (index < count) sums[index] = load_one(y, layout, index / size, targets[index % size]) * scale;
}
