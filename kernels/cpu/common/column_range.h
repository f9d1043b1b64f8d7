// A span of an operator's columns, of which the input may hold only some. The rest are zero.
#pragma once
#include "common/staging.h"

namespace fastjl::TARGET {

struct Span {
  i64 column, length;  // the whole span, in the operator's numbering
  i64 first, last;     // the part that the input holds

  INLINE bool empty() const { return first >= last; }
  INLINE bool whole() const { return last - first == length; }
};

// The span of `length` columns from `column`, of which only [low, high) may be used.
INLINE Span clip(const Steps& plan, i64 column, i64 length, i64 low, i64 high) {
  return {column, length, max(max(column, low), plan.start), min(min(column + length, high), plan.stop)};
}

INLINE Span span_in_block(const Sampling& plan, i64 block, i64 offset, i64 length) {
  return clip(plan, block * plan.size + offset, length, 0, (block + 1) * plan.size);
}

INLINE Span tile_span(const Sketch& plan, i64 tile) {
  return clip(plan, tile * plan.step_elements, plan.step_elements, 0, plan.stop);
}

template <class T>
void load_padded(const Steps& plan, const Matrix& x, i64 row, i64 rows, const Span& span, T* to, i64 stride) {
  if (!span.whole())
    for (i64 r = 0; r < rows; ++r) clear(to + r * stride, span.length);
  if (!span.empty())
    load_block(x, row, rows, span.first - plan.start, span.last - span.first, to + (span.first - span.column), stride);
}

template <class T>
void store_held(const Steps& plan, const T* from, const Span& span, const Matrix& out, i64 row) {
  if (!span.empty())
    store_span(from + (span.first - span.column), out, row, span.first - plan.start, span.last - span.first);
}

// Sign bits for up to 32 columns from `column`; those outside the held part are arbitrary.
INLINE u64 sign_bits(const Sampling& plan, const Span& span, i64 column) {
  const i64 first = max(column, span.first);
  if (first >= span.last || first - column >= 32) return 0;
  return bits_from(plan.signs, first - plan.origin) << (first - column);
}

}  // namespace fastjl::TARGET
