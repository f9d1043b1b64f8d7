// The dense product out = x b, for x of shape (points, depth) and b of shape (depth, outputs), with any strides.
//
// It is blocked like a BLAS gemm: panels of b are packed into scratch memory, and a microtile of the result accumulates
// in registers. We do not call BLAS, because its idle threads spin after a product and take cores from the next
// transform, and because its order of summation may depend on the thread count.
#pragma once
#include "dense/few_points.h"

namespace fastjl::TARGET {

constexpr int microtile_rows = 6, microtile_vectors = radix_stages > 3 ? 4 : 2;  // fills the registers

template <class T>
constexpr i64 x_pitch = block_depth + lanes<T>;

// Adds the product of `Height` packed rows of x and one packed panel of b to `sums`.
template <int Height, class T>
void multiply_microtile(const T* x, const T* b, i64 depth, T* sums, i64 sums_stride) {
  Vec<T> microtile[Height][microtile_vectors] = {};
  UNROLL
  for (int r = 0; r < Height; ++r) {
    UNROLL
    for (int at = 0; at < microtile_vectors * vector_bytes; at += 64)
      __builtin_prefetch(sums + r * sums_stride + at / sizeof(T));
  }
  UNROLL_BY(2)
  for (i64 d = 0; d < depth; ++d) {
    Vec<T> line[microtile_vectors];
    UNROLL
    for (int v = 0; v < microtile_vectors; ++v) line[v] = load(b + (d * microtile_vectors + v) * lanes<T>);
    UNROLL
    for (int r = 0; r < Height; ++r) {
      UNROLL
      for (int v = 0; v < microtile_vectors; ++v) microtile[r][v] += line[v] * x[r * x_pitch<T> + d];
    }
  }
  UNROLL
  for (int r = 0; r < Height; ++r) {
    UNROLL
    for (int v = 0; v < microtile_vectors; ++v) {
      T* const at = sums + r * sums_stride + v * lanes<T>;
      store(at, load(at) + microtile[r][v]);
    }
  }
}

template <class T>
void matmul(const Matrix& x, const Matrix& b, const Matrix& out) {
  if (x.rows <= most_unpacked_points && b.rows > 0) {
    if (is_direct<T>(b)) return multiply_few_by_rows<T>(x, b, out);
    if (is_direct<T>(transposed(b))) return multiply_few_by_columns<T>(x, b, out);
  }
  constexpr i64 width = microtile_vectors * lanes<T>, depth = block_depth, x_stride = x_pitch<T>;
  constexpr decltype(&multiply_microtile<1, T>) microtiles[] = {multiply_microtile<1, T>, multiply_microtile<2, T>,
                                                                multiply_microtile<3, T>, multiply_microtile<4, T>,
                                                                multiply_microtile<5, T>, multiply_microtile<6, T>};
  const i64 block_width = min(product_block_width_bytes / sizeof(T), ceil_div(b.columns, 2 * width) * width),
            column_blocks = ceil_div(b.columns, block_width);
  const i64 height = ceil_div(x.rows, max(ceil_div(x.rows, product_block_height), column_blocks == 1 ? 2 : 1)),
            row_blocks = ceil_div(x.rows, height);
  parallel_items(row_blocks * column_blocks, (height + 4) * block_width * b.rows / 16, [&](i64 item) {
    const i64 row = item / column_blocks * height, rows = min(height, x.rows - row);
    const i64 column = item % column_blocks * block_width, columns = min(block_width, b.columns - column);
    const i64 panels = ceil_div(columns, width), sums_stride = panels * width + lanes<T>;
    T* const sums = scratch<T>(Use::sums, rows * sums_stride);
    T* const left = scratch<T>(Use::staged, rows * x_stride);
    T* const right = scratch<T>(Use::tile, depth * panels * width);
    clear(sums, rows * sums_stride);
    if (columns % width) clear(right, depth * panels * width);
    for (i64 first = 0; first < b.rows; first += depth) {
      const i64 count = min(depth, b.rows - first);
      load_block(x, row, rows, first, count, left, x_stride);
      for (i64 panel = 0; panel < panels; ++panel)
        load_block(b, first, count, column + panel * width, min(width, columns - panel * width),
                   right + panel * depth * width, width);
      for (i64 panel = 0; panel < panels; ++panel)
        for (i64 r = 0; r < rows; r += microtile_rows)
          microtiles[min(microtile_rows, rows - r) - 1](left + r * x_stride, right + panel * depth * width, count,
                                                        sums + r * sums_stride + panel * width, sums_stride);
    }
    for (i64 r = 0; r < rows; ++r) store_row(sums + r * sums_stride, out, row + r, column, columns);
  });
}

}  // namespace fastjl::TARGET
