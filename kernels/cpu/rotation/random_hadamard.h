// fastjl.random_hadamard, which is (F (x) H) D / sqrt(n), and its adjoint. A point is cut into `order` blocks. D flips
// signs, H transforms each block, and the small matrix F combines the blocks:
//
//   out[i][k] = sum over j of F[i][j] * (H (D x)[j])[k] / sqrt(n)
//
// The adjoint takes the transpose of F, and flips last.
#pragma once
#include "hadamard/signed.h"

namespace fastjl::TARGET {

template <class T, bool Adjoint>
class RandomHadamardProduct {
 public:
  // `out` may be x.
  static void run(const RandomHadamard& a, const Matrix& x, const Matrix& out) {
    if (a.block < max(8, W)) side_by_side(a, x, out);
    else if (x.columns > 2 * longest_window_in_cache && is_direct<T>(out)) in_memory(a, x, out);
    else in_cache(a, x, out);
  }

 private:
  static constexpr int W = lanes<T>;
  static constexpr i64 gap = cache_line_bytes / sizeof(T);  // keeps blocks from mapping to the same cache sets

  template <int Height, int Vectors>
  static __attribute__((noinline)) void combine_by(const RandomHadamard& a, Rows<T> from, Rows<T> to, i64 width,
                                                   Prefetcher prefetcher) {
    const i64 order = a.order, pitch = a.factor_pitch;
    for (i64 column = 0; column < width; column += Vectors * W)
      for (i64 first = 0; first < order; first += Height) {
        const T* factors = static_cast<const T*>(a.factors[Adjoint]) + first;
        const T* numbers = from.data + column;
        Vec<T> sums[Height][Vectors] = {};
        UNROLL_BY(4)
        for (i64 j = 0; j < order; ++j, factors += pitch, numbers += from.stride) {
          Vec<T> line[Vectors];
          UNROLL
          for (int v = 0; v < Vectors; ++v) line[v] = load(numbers + v * W);
          UNROLL
          for (int i = 0; i < Height * Vectors; ++i)
            sums[i / Vectors][i % Vectors] += line[i % Vectors] * factors[i / Vectors];
        }
        prefetcher.step<Height * Vectors * vector_bytes>();
        UNROLL
        for (int i = 0; i < Height * Vectors; ++i)
          if (const i64 row = first + i / Vectors; row < order)
            store(to.data + row * to.stride + column + i % Vectors * W, sums[i / Vectors][i % Vectors]);
      }
  }

  // F times `order` rows of `width` numbers.
  static void combine(const RandomHadamard& a, Rows<T> from, Rows<T> to, i64 width, Prefetcher prefetcher = {}) {
    if (width == W) combine_by<most_combined_blocks, 1>(a, from, to, width, prefetcher);
    else combine_by<4, 2>(a, from, to, width, prefetcher);
  }

  static T scale(const RandomHadamard& a) { return 1 / __builtin_sqrt(double(a.order * a.block)); }

  // Each thread takes whole points. It prefetches a point's result while it transforms, and then the next point.
  static void in_cache(const RandomHadamard& a, const Matrix& x, const Matrix& out) {
    const i64 n = x.columns, pitch = a.block + gap;
    for_each_point<T>(x, is_direct<T>(x), [&](i64 row, const T* point) {
      T* const tile = scratch<T>(Use::tile, tile_storage<T>(a.block));
      T* const result = is_direct<T>(out) ? pointer<T>(out, row, 0) : scratch<T>(Use::small, n);
      const Rows<T> blocks{a.order == 1 ? result : scratch<T>(Use::sums, a.order * pitch), pitch};
      auto prefetcher = SubtilePrefetcher::over<T>(a.order == 1 ? x : out, row + (a.order == 1), 0, n);
      transform_blocks<!Adjoint>(point, a.order, a.block, a.signs, scale(a), blocks, tile, prefetcher);
      if (a.order > 1) combine(a, blocks, {result, a.block}, a.block, Prefetcher::over<T>(x, row + 1, 0));
      if (Adjoint) flip_in_place(result, n, a.signs);
      if (!is_direct<T>(out)) store_row(result, out, row, 0, n);
    });
  }

  static void in_memory(const RandomHadamard& a, const Matrix& x, const Matrix& out) {
    const i64 width = min(a.block, long_line_bytes / sizeof(T)), pitch = width + gap;
    for (i64 row = 0; row < x.rows; ++row) {
      T* const point = pointer<T>(out, row, 0);
      copy_long_point(x, row, point);
      transform_long_blocks<!Adjoint>(point, a.order, a.block, a.signs, scale(a));
      parallel_items(a.order == 1 ? 0 : a.block / width, a.order * width, [&](i64 item) {
        T* const panel = scratch<T>(Use::staged, a.order * pitch);
        load_block(view_of(point, a.order, a.block), 0, a.order, item * width, width, panel, pitch);
        combine(a, {panel, pitch}, {point + item * width, a.block}, width);
      });
      if (Adjoint) flip_long_point(point, x.columns, a.signs);
    }
  }

  // For blocks that are shorter than a vector, each lane holds a point.
  static void side_by_side(const RandomHadamard& a, const Matrix& x, const Matrix& out) {
    const i64 n = x.columns, width = a.block * W;
    const auto flip_lines = [&, factor = scale(a)](T* lines) {
      for (i64 j = 0; j < n; ++j)
        store(lines + j * W, load(lines + j * W) * (factor * signed_one<T>(a.signs[j / 8] >> j % 8 & 1)));
    };
    parallel_items(ceil_div(x.rows, W), n * W, [&](i64 group) {
      const i64 row = group * W, count = min(W, x.rows - row);
      T *const lines = scratch<T>(Use::staged, n * W), *const results = scratch<T>(Use::sums, n * W);
      if (count < W) clear(lines, n * W);
      load_block(transposed(x), 0, n, row, count, lines, W);
      if (!Adjoint) flip_lines(lines);
      for (i64 j = 0; j < a.order; ++j) {
        const Rows<T> block{lines + j * width, W};
        transform_lines(block, block, block, log2_of(a.block), W);
      }
      combine(a, {lines, width}, {results, width}, width);
      if (Adjoint) flip_lines(results);
      load_block(transposed(view_of(results, n, W)), 0, count, 0, n, lines, n);
      for (i64 r = 0; r < count; ++r) store_row(lines + r * n, out, row + r, 0, n);
    });
  }
};

}  // namespace fastjl::TARGET
