// Feeds a fused transform from several arrays, the parts, as if they were concatenated. The steps and their order are
// those of the concatenated array, so the result is the same bit for bit.
#pragma once
#include "common/staging.h"

namespace fastjl::TARGET {

// Calls add(plan, array, row, first step, last step) for each range of steps that lies within one part. Step 0 begins
// at column `origin`.
template <class T, class Plan, class Add>
void for_each_part(const Plan& plan, const Parts& x, i64 row, i64 origin, i64 step, i64 last_step, const Add& add) {
  const i64 length = plan.step_elements;
  const Part *part = x.list, *const end = x.list + x.count;
  for (Plan clipped = plan; step < last_step;) {
    const i64 first = origin + step * length, last = first + length;
    while (part != end && part->stop <= first) ++part;
    if (part == end) return;
    if (part->start >= last) {
      step = (part->start - origin) / length;
    } else if (part->start <= first && last <= part->stop) {
      const i64 until = min(last_step, (part->stop - origin) / length);
      clipped.start = part->start, clipped.stop = part->stop;
      add(clipped, part->array, row, step, until);
      step = until;
    } else {  // this step straddles parts, so copy it into one buffer
      clipped.start = max(first, plan.start), clipped.stop = min(last, plan.stop);
      T* const joined = scratch<T>(Use::joined, length);
      clear(joined, length);
      for (const Part* each = part; each != end && each->start < last; ++each) {
        const i64 from = max(first, each->start), to = min(last, each->stop);
        load_row(each->array, row, from - each->start, to - from, joined + (from - clipped.start));
      }
      add(clipped, view_of(joined, 1, clipped.stop - clipped.start), 0, step, step + 1);
      ++step;
    }
  }
}

// The same for input in a single array.
template <class T, class Plan, class Add>
INLINE void for_each_part(const Plan& plan, const Matrix& x, i64 row, i64, i64 step, i64 last_step, const Add& add) {
  add(plan, x, row, step, last_step);
}

}  // namespace fastjl::TARGET
