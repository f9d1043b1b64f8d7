// Adds up sketch/wide.cu's copies of the sums, and folds them. A thread makes one output.
#include "common/layout.cuh"

// Column i of `members` lists the sums of output i, and then `size`.
KERNEL sketch_fold(const Real* __restrict__ copies, i64 count, i64 points, i64 size, int points_first, const u32* members,
                 i64 depth, i64 m, char* out, Layout layout, Real scale) {
  const i64 index = global_thread();
  if (index >= points * m) return;
  const i64 point = points_first ? index % points : index / m, i = points_first ? index / points : index % m;
  double total = 0;
  ROLLED for (i64 k = 0; k < depth; ++k) {
    const i64 place = members[k * m + i];
    if (place == size) break;
    const Real* const sum = copies + (points_first ? place * points + point : point * size + place);
    UNROLL_BY(4) for (i64 copy = 0; copy < count; ++copy) total += sum[copy * points * size];
  }
  element(out, layout, point, i) = (Real)total * scale;
}
