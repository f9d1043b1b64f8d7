// Feeds a fused transform from several arrays, as if they were joined. The steps and their order are
// those of the joined array, so the result has the same bits.
#pragma once
#include "common/staging.h"

namespace fastjl::TARGET {

// Calls add(plan, array, row, first step, last step) for stretches of steps that one array holds.
// Step 0 begins at column `origin`.
template <class T, class Plan, class Add>
void for_each_stretch(const Plan& plan, const Parts& x, i64 row, i64 origin, i64 step, i64 last_step, const Add& add) {
  const i64 length = plan.step_elements;
  const Part *part = x.list, *const end = x.list + x.count;
  for (Plan held = plan; step < last_step;) {
    const i64 first = origin + step * length, last = first + length;
    while (part != end && part->stop <= first) ++part;
    if (part == end) return;
    if (part->start >= last) {
      step = (part->start - origin) / length;
    } else if (part->start <= first && last <= part->stop) {
      const i64 until = min(last_step, (part->stop - origin) / length);
      held.start = part->start, held.stop = part->stop;
      add(held, part->array, row, step, until);
      step = until;
    } else {  // only a step at a seam is copied together
      held.start = max(first, plan.start), held.stop = min(last, plan.stop);
      T* const joined = scratch<T>(Use::joined, length);
      clear(joined, length);
      for (const Part* each = part; each != end && each->start < last; ++each) {
        const i64 from = max(first, each->start), to = min(last, each->stop);
        load_span(each->array, row, from - each->start, to - from, joined + (from - held.start));
      }
      add(held, view_of(joined, 1, held.stop - held.start), 0, step, step + 1);
      ++step;
    }
  }
}

// The same for one array.
template <class T, class Plan, class Add>
INLINE void for_each_stretch(const Plan& plan, const Matrix& x, i64 row, i64, i64 step, i64 last_step, const Add& add) {
  add(plan, x, row, step, last_step);
}

}  // namespace fastjl::TARGET
