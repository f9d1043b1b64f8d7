// The product out = x b of dense/matmul.h for so few points that packing b would cost more than multiplying by it. b is
// read once, where it lies.
#pragma once
#include "common/staging.h"

namespace fastjl::TARGET {

// sums[j] += x[d] * b[d][j] for each d < Count in turn.
template <int Count, class T>
INLINE void add_rows(const T* __restrict x, const T* __restrict b, i64 stride, i64 columns, T* __restrict sums) {
  for (i64 j = 0; j < columns; ++j) {
    T total = sums[j];
    UNROLL
    for (int d = 0; d < Count; ++d) total += b[d * stride + j] * x[d];
    sums[j] = total;
  }
}

// For contiguous rows of b. Threads take blocks of `block_depth` rows, whose sums are then added in order. That is the
// order of dense/matmul.h, so a point's result does not depend on its batch.
template <class T>
void multiply_few_by_rows(const Matrix& x, const Matrix& b, const Matrix& out) {
  constexpr int together = 8;
  const i64 blocks = ceil_div(b.rows, block_depth), stride = b.row_stride / i64(sizeof(T));
  const i64 pitch = ceil_div(b.columns, lanes<T>) * lanes<T>, per_block = x.rows * pitch;
  const i64 width = subtile_bytes / sizeof(T) / 2, panels = ceil_div(b.columns, width);
  const SharedBuffer shared(blocks * per_block * sizeof(T));
  T* const partial_sums = static_cast<T*>(shared.data);
  parallel_items(blocks * panels, block_depth * min(width, b.columns) * x.rows / 2, [&](i64 item) {
    const i64 first = item / panels * block_depth, count = min(block_depth, b.rows - first);
    const i64 column = item % panels * width, columns = min(width, b.columns - column);
    T* const sums = partial_sums + item / panels * per_block + column;
    T points[most_unpacked_points][block_depth];
    for (i64 r = 0; r < x.rows; ++r)
      load_row(x, r, first, count, points[r]), clear(sums + r * pitch, min(width, pitch - column));
    for (i64 d = 0; d < count;) {
      const bool is_full = d + together <= count;
      const T* const rows = pointer<T>(b, first + d, column);
      for (i64 r = 0; r < x.rows; ++r)
        if (is_full) add_rows<together>(points[r] + d, rows, stride, columns, sums + r * pitch);
        else add_rows<1>(points[r] + d, rows, stride, columns, sums + r * pitch);
      d += is_full ? together : 1;
    }
  });
  for (i64 block = 1; block < blocks; ++block)
    for (i64 i = 0; i < per_block; ++i) partial_sums[i] += partial_sums[block * per_block + i];
  for (i64 r = 0; r < x.rows; ++r) store_row(partial_sums + r * pitch, out, r, 0, b.columns);
}

// results[c] = the inner product of `point` with column c, for `Count` contiguous columns that are `stride` apart.
template <int Count, class T>
INLINE void inner_products(const T* point, const T* columns, i64 stride, i64 depth, T* results) {
  const i64 in_vectors = depth / lanes<T> * lanes<T>;
  Vec<T> totals[Count] = {};
  for (i64 first = 0; first < in_vectors; first += terms_per_sum * lanes<T>) {
    Vec<T> sums[Count] = {};
    for (i64 d = first; d < min(in_vectors, first + terms_per_sum * lanes<T>); d += lanes<T>) {
      UNROLL
      for (int c = 0; c < Count; ++c) sums[c] += load(columns + c * stride + d) * load(point + d);
    }
    UNROLL
    for (int c = 0; c < Count; ++c) totals[c] += sums[c];
  }
  T summed[Count] = {};
  if constexpr (Count == lanes<T>) store(summed, lane_sums(totals));
  else
    for (int lane = 0; lane < lanes<T>; ++lane) summed[0] += totals[0][lane];
  for (i64 d = in_vectors; d < depth; ++d)
    for (int c = 0; c < Count; ++c) summed[c] += columns[c * stride + d] * point[d];
  std::memcpy(results, summed, sizeof summed);
}

// For contiguous columns of b, as in an adjoint. Threads take a vector of outputs at a time.
template <class T>
void multiply_few_by_columns(const Matrix& x, const Matrix& b, const Matrix& out) {
  const i64 depth = b.rows, stride = b.column_stride / i64(sizeof(T));
  const SharedBuffer shared(x.rows * depth * sizeof(T));
  T* const points = static_cast<T*>(shared.data);
  load_block(x, 0, x.rows, 0, depth, points, depth);
  parallel_items(ceil_div(b.columns, lanes<T>), lanes<T> * depth * x.rows / 2, [&](i64 item) {
    const i64 first = item * lanes<T>, count = min(lanes<T>, b.columns - first);
    const T* const columns = pointer<T>(b, 0, first);
    for (i64 r = 0; r < x.rows; ++r) {
      T results[lanes<T>];
      if (count == lanes<T>) inner_products<lanes<T>>(points + r * depth, columns, stride, depth, results);
      else
        for (i64 c = 0; c < count; ++c)
          inner_products<1>(points + r * depth, columns + c * stride, 0, depth, results + c);
      store_row(results, out, r, first, count);
    }
  });
}

}  // namespace fastjl::TARGET
