// The sampled Hadamard transform of interleaved points, such as the columns of a C-ordered array.
// Each lane takes one point, so nothing is transposed but the m results.
#pragma once
#include "common/column_range.h"
#include "common/splits.h"
#include "hadamard/butterflies.h"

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

  static i64 group_rows(const Sampling& plan, const Matrix& x) {
    const i64 side = tile_side(plan), in_l2 = max(1, l2_budget_bytes / (side * side + plan.m) / vector_bytes) * W;
    return x.rows < 2 * in_l2 ? x.rows : points_side_by_side<T>(plan, x.rows, in_l2);
  }

  // A line is one column of the operator, for all points of the group. A tile is a square of lines. It
  // is transformed first in strips of neighbours, then in combs that take one line of each strip.
  //
  // Each comb that is done makes room for a strip of the next tile, so the square turns over from tile
  // to tile. That keeps the reading steady, which is what limits this kernel.
  static void forward(const Sampling& plan, const Matrix& x, i64 row, i64 rows, i64 block, i64 first_step,
                      i64 last_step, T* sums) {
    const i64 side = tile_side(plan), length = side * side, width = ceil_div(rows, W) * W, m = plan.m;
    const i64 offset = block * plan.size, tiles_per_step = plan.length / length;
    const i64 first_tile = max(first_step * tiles_per_step, (plan.start - offset) / length);
    const i64 last_tile = min(last_step * tiles_per_step, ceil_div(plan.stop - offset, length));
    if (first_tile >= last_tile) return;

    // A cache line between strips keeps a comb off one cache set.
    i64 along = width, across = side * width + cache_line_bytes / sizeof(T);
    T* const tile = scratch<T>(Use::tile, max(side * across, m * width));
    T* const totals = scratch<T>(Use::staged, m * width);
    const Combs combs(plan, side);
    clear(totals, m * width);
    for (i64 t = first_tile; t <= last_tile; ++t, std::swap(along, across)) {
      const Span span = span_in_block(plan, block, t * length, length);
      for (i64 s = 0; s < side; ++s) {
        const Rows<T> lines{tile + s * across, along};
        const i64 first = span.column + s * side;
        LinesAhead ahead(x, row, rows, first + side - plan.start, t < last_tile ? side : 0);
        if (t > first_tile) combs.add(s, t - 1, lines, width, totals, ahead);
        if (t < last_tile) load_strip(plan, x, row, rows, span, first, side, lines, ahead);
      }
    }
    for (i64 i = 0; i < m; ++i) std::memcpy(tile + combs.kept[i].output * width, totals + i * width, width * sizeof(T));
    load_block(transposed(view_of(tile, m, width)), 0, rows, 0, m, sums, m);
  }

 private:
  // Gathering costs m per tile, so a tile has at least m / 2 lines.
  static i64 tile_side(const Sampling& plan) {
    i64 side = 1;
    while (4 * side * side <= plan.length && (side < least_tile_side_across || 2 * side * side < plan.m)) side *= 2;
    return side;
  }

  // The kept rows, sorted by the comb that holds them.
  struct Combs {
    struct Kept {
      i64 tile_bits;
      std::int32_t tooth, output;
    };
    int levels;
    Kept* kept;
    std::int32_t* starts;

    Combs(const Sampling& plan, i64 side)
        : levels(log2_of(side)),
          kept(scratch<Kept>(Use::order, plan.m)),
          starts(scratch<std::int32_t>(Use::joined, side + 1)) {
      const i64* const rows = plan.hadamard.rows;
      clear(starts, side + 1);
      for (i64 k = 0; k < plan.m; ++k) ++starts[rows[k] & (side - 1)];
      for (i64 comb = 0; comb < side; ++comb) starts[comb + 1] += starts[comb];
      for (i64 k = plan.m - 1; k >= 0; --k)
        kept[--starts[rows[k] & (side - 1)]] = {rows[k] >> 2 * levels, std::int32_t(rows[k] >> levels & (side - 1)),
                                                std::int32_t(k)};
    }

    INLINE void add(i64 comb, i64 tile, const Rows<T> teeth, i64 width, T* totals, LinesAhead& ahead) const {
      const i64 first = starts[comb], last = starts[comb + 1];
      if (first == last) return;
      column_passes<T>(teeth, teeth, teeth, levels, width, ahead);
      for (i64 i = first; i < last; ++i) {
        const T sign = signed_one<T>(__builtin_parityll(tile & kept[i].tile_bits));
        const T* const from = teeth.data + kept[i].tooth * teeth.stride;
        T* const to = totals + i * width;
        for (i64 j = 0; j < width; j += W) store(to + j, load(to + j) + load(from + j) * sign);
        ahead.step<64>();
      }
    }
  };

  // load_span, padded with zeros to whole vectors.
  static INLINE void load_line(const Matrix& x, i64 row, i64 column, i64 count, T* to) {
    if (count % W) store(to + count / W * W, Vec<T>{});
    if (count < W || !is_direct<T>(x)) return load_span(x, row, column, count, to);
    const T* const from = pointer<T>(x, row, column);
    for (i64 i = 0; i + W < count; i += W) store(to + i, in_order(load(from + i)));  // or it becomes a call to memcpy
    store(to + count - W, load(from + count - W));
  }

  // Flips and transforms the `count` lines from column `first` on.
  static INLINE void load_strip(const Sampling& plan, const Matrix& x, i64 row, i64 rows, const Span span, i64 first,
                                i64 count, const Rows<T> to, LinesAhead& ahead) {
    const Matrix lines = transposed(x);
    const i64 width = ceil_div(rows, W) * W;
    Rows<T> from = to;
    if (is_direct<T>(lines) && rows == width && span.first <= first && first + count <= span.last) {
      from = {pointer<T>(lines, first - plan.start, row), lines.row_stride / i64(sizeof(T))};
    } else {
      for (i64 i = 0; i < count; ++i) {
        T* const line = to.data + i * to.stride;
        if (first + i < span.first || first + i >= span.last) clear(line, width);
        else load_line(lines, first + i - plan.start, row, rows, line);
      }
    }
    const int levels = log2_of(count), now = min(levels, 3);
    with_radix<3>(now, [&](auto constant) __attribute__((always_inline)) {
      constexpr int radix = constant.value;
      for (i64 line = 0; line < count; line += radix) {
        const u64 bits = sign_bits(plan, span, first + line);
        const T* const in = from.data + line * from.stride;
        T* const out = to.data + line * to.stride;
        T signs[radix];
    UNROLL for (int i = 0; i < radix; ++i) signs[i] = signed_one<T>(bits >> i & 1);
        for (i64 j = 0; j < width; j += W) {
          Vec<T> v[radix];
          UNROLL for (int i = 0; i < radix; ++i) v[i] = load(in + i * from.stride + j) * signs[i];
          ahead.step<max(64, radix * vector_bytes / 4)>();
          butterflies<radix>(v);
          UNROLL for (int i = 0; i < radix; ++i) store(out + i * to.stride + j, v[i]);
        }
      }
    });
    for (i64 line = 0; line < i64(1) << now; ++line) {
      const Rows<T> apart{to.data + line * to.stride, to.stride << now};
      column_passes<T>(apart, apart, apart, levels - now, width, ahead);
    }
  }
};

}  // namespace fastjl::TARGET
