// out[p, i] = scale * sum over copies c and k < depth of copies[c, p, members[k, i]], which finishes sketch/wide.cu.
// With `points_first`, the last two axes of `copies` are exchanged. One thread makes each output.
#include "common/layout.cuh"

// `members` has the shape (depth, m), and is padded with `size`.
KERNEL sketch_fold(const Real* __restrict__ copies, i64 count, i64 points, i64 size, int points_first,
                   const u32* members, i64 depth, i64 m, char* out, Layout layout, Real scale) {
  const i64 index = global_thread();
  if (index >= points * m) return;
  const i64 point = points_first ? index % points : index / m, i = points_first ? index / points : index % m;
  double total = 0;
  ROLLED
  for (i64 k = 0; k < depth; ++k) {
    const i64 place = members[k * m + i];
    if (place == size) break;
    const Real* const sum = copies + (points_first ? place * points + point : point * size + place);
    UNROLL_BY(4)
    for (i64 copy = 0; copy < count; ++copy) total += sum[copy * points * size];
  }
  element(out, layout, point, i) = (Real)total * scale;
}
