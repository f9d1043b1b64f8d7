// The sampled Hadamard transform of interleaved points, such as the columns of a C-ordered array.
// Each lane takes one point, so nothing is transposed but the m results.
#pragma once
#include "butterflies.h"
#include "span.h"

namespace fastjl::TARGET {

template <class T>
struct HadamardAcross {
  static constexpr int W = lanes<T>;

  static bool suits(const Matrix& x) { return is_interleaved(x) && 2 * x.rows >= W; }

  // Its sums come in the order of the outputs.
  static Sampling adapted(Sampling plan) {
    plan.order = nullptr;
    plan.sums = plan.m;
    return plan;
  }

  // As wide as L2 allows, since memory delivers long spans faster.
  static i64 group_rows(const Sampling& plan, i64 rows) {
    const i64 most = max(1, l2_budget_bytes / (tile_length(plan) + plan.m) / vector_bytes) * W;
    return rows < 2 * most ? rows : ceil_div(ceil_div(rows, ceil_div(rows, most)), W) * W;
  }

  // A line is one column of the operator, for all points of the group. A tile's lines are
  // transformed first in strips of neighbours, then in combs that take one line of each strip.
  static void forward(const Sampling& plan, const Matrix& x, i64 row, i64 rows, i64 block, i64 first_step,
                      i64 last_step, T* sums) {
    const i64 length = tile_length(plan), width = ceil_div(rows, W) * W, tiles_per_step = plan.length / length;
    const i64 height = min(length, i64(1) << (log2_of(length) + 2) / 2), strips = length / height;
    const i64 pitch = height * width + cache_line_bytes / sizeof(T), m = plan.m;
    T* const tile = scratch<T>(Use::tile, max(strips * pitch, m * width));
    T* const totals = scratch<T>(Use::staged, m * width);
    T* const lines = scratch<T>(Use::small, height * width);
    const Combs combs(plan, height);
    clear(totals, m * width);
    for (i64 t = first_step * tiles_per_step; t < last_step * tiles_per_step; ++t) {
      const Span span = span_in_block(plan, block, t * length, length);
      if (span.empty()) continue;
      for (i64 s = 0; s < strips; ++s) {
        const i64 first = span.column + s * height;
        LinesAhead ahead(x, row, rows, first + height - plan.start, height);
        load_lines(plan, x, row, rows, span, first, height, width, lines, ahead);
        column_passes<T>({lines, width}, {lines, width}, {tile + s * pitch, width}, log2_of(height), width, ahead);
      }
      for (i64 comb = 0, i = 0; comb < height; ++comb) {
        if (i == combs.ends[comb]) continue;
        const Rows<T> teeth{tile + comb * width, pitch}, result = strips > 1 ? Rows<T>{lines, width} : teeth;
        transform_lines<T>(teeth, result, result, log2_of(strips), width);
        for (; i < combs.ends[comb]; ++i) {
          const i64 kept = plan.hadamard.rows[combs.outputs[i]];
          const T sign = 1 - 2 * __builtin_parityll(t & kept >> log2_of(length));
          const T* const from = result.data + ((kept & (length - 1)) >> log2_of(height)) * width;
          T* const to = totals + i * width;
          for (i64 j = 0; j < width; j += W) store(to + j, load(to + j) + load(from + j) * sign);
        }
      }
    }
    for (i64 i = 0; i < m; ++i) std::memcpy(tile + combs.outputs[i] * width, totals + i * width, width * sizeof(T));
    load_block(transposed(view_of(tile, m, width)), 0, rows, 0, m, sums, m);
  }

 private:
  static i64 tile_length(const Sampling& plan) {
    i64 length = least_tile_length_across;
    while (length < plan.m) length *= 2;
    return min(length, plan.length);
  }

  // The outputs, sorted by the comb that holds them.
  struct Combs {
    std::int32_t *ends, *outputs;
    Combs(const Sampling& plan, i64 count)
        : ends(scratch<std::int32_t>(Use::order, count + 1 + plan.m)), outputs(ends + count + 1) {
      clear(ends, count + 1);
      for (i64 k = 0; k < plan.m; ++k) ++ends[(plan.hadamard.rows[k] & (count - 1)) + 1];
      for (i64 comb = 0; comb < count; ++comb) ends[comb + 1] += ends[comb];
      for (i64 k = 0; k < plan.m; ++k) outputs[ends[plan.hadamard.rows[k] & (count - 1)]++] = k;
    }
  };

  // Fetches the next strip, spread over the work on this one.
  struct LinesAhead {
    const char* base;
    i64 stride, bytes, lines_left, line = 0, at = 0;
    LinesAhead(const Matrix& x, i64 row, i64 rows, i64 column, i64 count)
        : base(address(x, row, 0)),
          stride(x.column_stride),
          bytes(rows * x.item_size),
          lines_left(x.row_stride == x.item_size ? count : 0),
          line(column * stride) {}
    template <int Bytes>
    INLINE void step() {
      for (int i = 0; i < Bytes * 3 / 2 && lines_left; i += 64) {
        prefetch(base, line + min(at, bytes - 1));
        if (at < bytes - 1) at += 64;
        else at = 0, line += stride, --lines_left;
      }
    }
  };

  static INLINE void load_lines(const Sampling& plan, const Matrix& x, i64 row, i64 rows, const Span span, i64 first,
                                i64 count, i64 width, T* to, LinesAhead& ahead) {
    const Matrix lines = transposed(x);
    const bool direct = is_direct<T>(lines) && rows >= W;
    const i64 start = plan.start, origin = plan.origin;
    const std::uint8_t* const signs = plan.signs;
    for (i64 column = first; column < first + count; ++column, to += width) {
      if (column < span.first || column >= span.last) {
        clear(to, width);
        continue;
      }
      ahead.template step<64>();
      const T sign = 1 - 2 * int(bits_from(signs, column - origin) & 1);
      if (rows < width) store(to + width - W, Vec<T>{});
      if (direct) {
        const T* from = pointer<T>(lines, column - start, row);
        for (i64 i = 0; i + W < rows; i += W) store(to + i, load(from + i) * sign);
        store(to + rows - W, load(from + rows - W) * sign);
      } else {
        load_span(lines, column - start, row, rows, to);
        for (i64 i = 0; i < width; i += W) store(to + i, load(to + i) * sign);
      }
    }
  }
};

}  // namespace fastjl::TARGET
