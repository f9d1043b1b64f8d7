// A range of the operator's columns, such as a tile's. The input may hold only some of them, because it is padded or is
// itself a range of columns. The missing columns count as zero.
#pragma once
#include "common/staging.h"

namespace fastjl::TARGET {

struct ColumnRange {
  i64 column, length;  // the whole range, in the operator's numbering
  i64 first, last;     // the input holds the columns [first, last) of it

  INLINE bool empty() const { return first >= last; }
  INLINE bool whole() const { return last - first == length; }
};

// The `length` columns from `column` on, of which only those in [low, high) and in the input exist.
INLINE ColumnRange clip(const Steps& plan, i64 column, i64 length, i64 low, i64 high) {
  return {column, length, max(max(column, low), plan.start), min(min(column + length, high), plan.stop)};
}

INLINE ColumnRange range_in_block(const Sampling& plan, i64 block, i64 offset, i64 length) {
  return clip(plan, block * plan.size + offset, length, 0, (block + 1) * plan.size);
}

INLINE ColumnRange tile_range(const Sketch& plan, i64 tile) {
  return clip(plan, tile * plan.step_elements, plan.step_elements, 0, plan.stop);
}

// Copies the range of `rows` rows into rows that are `stride` apart, with zeros for the missing columns.
template <class T>
void load_padded(const Steps& plan, const Matrix& x, i64 row, i64 rows, const ColumnRange& range, T* to, i64 stride) {
  if (!range.whole())
    for (i64 r = 0; r < rows; ++r) clear(to + r * stride, range.length);
  if (!range.empty())
    load_block(x, row, rows, range.first - plan.start, range.last - range.first, to + (range.first - range.column),
               stride);
}

// The reverse, for one row: stores the columns that exist.
template <class T>
void store_in_bounds(const Steps& plan, const T* from, const ColumnRange& range, const Matrix& out, i64 row) {
  if (!range.empty())
    store_row(from + (range.first - range.column), out, row, range.first - plan.start, range.last - range.first);
}

// The sign bits of 32 columns from `column` on. The bits of missing columns are arbitrary.
INLINE u64 sign_bits(const Sampling& plan, const ColumnRange& range, i64 column) {
  const i64 first = max(column, range.first);
  if (first >= range.last || first - column >= 32) return 0;
  return bits_from(plan.signs, first - plan.origin) << (first - column);
}

}  // namespace fastjl::TARGET
