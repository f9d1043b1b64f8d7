// Products with a matrix that has a fixed number of entries per column, and with its transpose.
// Batches put one point in each lane, so an entry costs one vector operation.
#pragma once
#include "staging.h"

namespace fastjl::TARGET {

constexpr i64 sparse_chunk = 256;  // columns staged at a time

template <class T>
bool fills_lanes(const Sparse& a, const Matrix& x) {
  return 4 * x.rows > lanes<T> && x.rows > 1 && a.rows <= most_sparse_rows_in_lanes;
}

// `Group` points side by side: a vector, or one number.
template <class T, int Group>
using Points = std::conditional_t<Group == 1, T, Vec<T>>;

template <class T, int Group>
void load_points(const Matrix& x, i64 row, i64 column, i64 count, T* to) {
  const i64 rows = min(Group, x.rows - row);
  if (Group == 1) return load_span(x, row, column, count, to);
  if (rows < Group) clear(to, count * Group);
  load_block(transposed(x), column, count, row, rows, to, Group);
}

template <class T, int Group>
void store_points(T* from, const Matrix& out, i64 row, i64 column, i64 count) {
  if (Group == 1) return store_span(from, out, row, column, count);
  const i64 rows = min(Group, out.rows - row);
  T* const lines = scratch<T>(Use::small, Group * sparse_chunk);
  for (i64 first = 0; first < count; first += sparse_chunk) {
    const i64 part = min(sparse_chunk, count - first);
    load_block(transposed(view_of(from, count, Group)), 0, Group, first, part, lines, sparse_chunk);
    for (i64 r = 0; r < rows; ++r) store_span(lines + r * sparse_chunk, out, row + r, column + first, part);
  }
}

template <class T, int Group>
void scatter_with(const Sparse& a, const Matrix& x, const Matrix& out) {
  using P = Points<T, Group>;
  // Sums restart after about 256 terms each, which bounds their rounding error.
  const i64 stretch = ceil_div(a.rows, a.width) * sparse_chunk, width = a.width;
  parallel_items(ceil_div(x.rows, Group), a.columns * width + a.rows, [&](i64 group) {
    P* __restrict const totals = scratch<P>(Use::sums, a.rows);
    P* const points = scratch<P>(Use::staged, sparse_chunk);
    clear(totals, a.rows);
    for (i64 start = 0; start < a.columns; start += stretch) {
      P* const sums = start ? scratch<P>(Use::tile, a.rows) : totals;
      if (start) clear(sums, a.rows);
      for (i64 first = start; first < min(a.columns, start + stretch); first += sparse_chunk) {
        const i64 count = min(sparse_chunk, a.columns - first);
        load_points<T, Group>(x, group * Group, first, count, reinterpret_cast<T*>(points));
        const std::int32_t* index = a.indices + first * width;
        const T* value = static_cast<const T*>(a.values) + first * width;
        for (i64 j = 0; j < count; ++j) {
          const P point = points[j];
  UNROLL_BY(4) for (i64 e = 0; e < width; ++e) sums[*index++] += point * *value++;
        }
      }
      if (start) for (i64 i = 0; i < a.rows; ++i) totals[i] += sums[i];
    }
    store_points<T, Group>(reinterpret_cast<T*>(totals), out, group * Group, 0, a.rows);
  });
}

template <class T, int Group>
void gather_with(const Sparse& a, const Matrix& y, const Matrix& out) {
  using P = Points<T, Group>;
  const bool in_place = Group == 1 && is_direct<T>(y);
  const i64 stretch = max(task_elements, in_place ? 0 : 4 * a.rows), stretches = ceil_div(a.columns, stretch);
  const i64 width = a.width;
  parallel_items(ceil_div(y.rows, Group) * stretches, min(stretch, a.columns) * width + a.rows, [&](i64 item) {
    const i64 row = item / stretches * Group, start = item % stretches * stretch;
    P* const points = in_place ? pointer<P>(y, row, 0) : scratch<P>(Use::tile, a.rows);
    P* __restrict const sums = scratch<P>(Use::sums, sparse_chunk);
    if (!in_place) load_points<T, Group>(y, row, 0, a.rows, reinterpret_cast<T*>(points));
    // A permutation within windows reads this range at random, which is quicker once it is cached.
    if (in_place && width == 1 && 2 * a.rows > a.columns)
      for (i64 i = start; i < min(a.rows, start + stretch); i += 64 / sizeof(T)) prefetch(points, i * sizeof(T));
    for (i64 first = start; first < min(a.columns, start + stretch); first += sparse_chunk) {
      const i64 count = min(sparse_chunk, min(a.columns, start + stretch) - first);
      const std::int32_t* index = a.indices + first * width;
      const T* value = static_cast<const T*>(a.values) + first * width;
      i64 j = 0;
      if constexpr (Group == 1)
        for (; width == 1 && j + lanes<T> <= count; j += lanes<T>)
          store(sums + j, load_indexed(points, index + j) * load(value + j));
      for (; j < count; ++j) {
        P sum{};
        UNROLL_BY(4) for (i64 e = j * width; e < (j + 1) * width; ++e) sum += points[index[e]] * value[e];
        sums[j] = sum;
      }
      store_points<T, Group>(reinterpret_cast<T*>(sums), out, row, first, count);
    }
  });
}

template <class T>
void scatter(const Sparse& a, const Matrix& x, const Matrix& out) {
  if (fills_lanes<T>(a, x)) scatter_with<T, lanes<T>>(a, x, out);
  else scatter_with<T, 1>(a, x, out);
}

template <class T>
void gather(const Sparse& a, const Matrix& y, const Matrix& out) {
  if (a.width > 1 && fills_lanes<T>(a, y)) gather_with<T, lanes<T>>(a, y, out);
  else gather_with<T, 1>(a, y, out);
}

}  // namespace fastjl::TARGET
