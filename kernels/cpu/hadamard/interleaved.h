// The forward transform of hadamard/sampled.h for interleaved points, such as the columns of a C-ordered matrix.
//
// Each SIMD lane holds one point, so no butterfly stage lies inside a vector, and at most the m results need
// transposing. A *line* is one column of the operator, for all the points of a group. It is contiguous in the input.
#pragma once
#include "common/column_range.h"
#include "common/splits.h"
#include "hadamard/butterflies.h"

namespace fastjl::TARGET {

template <class T>
struct InterleavedHadamard {
  static constexpr int W = lanes<T>;

  static bool suits(const Matrix& x) { return is_interleaved(x) && 2 * x.rows >= W; }

  // This kernel keeps its sums in the order of the outputs, and with no padding.
  static Sampling adapted(Sampling plan) {
    plan.order = nullptr;
    plan.sums = plan.m;
    return plan;
  }

  static i64 group_rows(const Sampling& plan, const Matrix& x) {
    const i64 side = tile_side(plan), in_l2 = max(1, l2_budget_bytes / (side * side + plan.m) / vector_bytes) * W;
    const i64 for_long_lines = min(long_line_bytes / sizeof(T), most_l2_budgets_interleaved * in_l2);
    return x.rows < 2 * in_l2 ? x.rows : points_side_by_side<T>(plan, x.rows, in_l2, for_long_lines);
  }

  static void run(const Sampling& plan, const Matrix& x, const Matrix& out) {
    const Schedule schedule{plan};
    if (schedule.splits > 1 || !is_direct<T>(transposed(out)))
      return forward_in_splits<T, InterleavedHadamard>(plan, x, out);
    // The result has lines too, so nothing is transposed.
    const i64 group = group_rows(plan, x);
    const T scale = T(plan.scale);
    schedule.for_each_split(ceil_div(x.rows, group), group, [&](const Split& split) {
      const i64 row = split.group * group, rows = min(group, x.rows - row);
      const auto write = [&](i64 output, const T* __restrict line) {
        T* __restrict const to = pointer<T>(out, row, split.block * plan.m + output);
        for (i64 j = 0; j < rows; ++j) to[j] = line[j] * scale;
      };
      for_each_sum(plan, x, row, rows, plan.first_block + split.block, split.first_step, split.last_step, write);
    });
  }

  static void forward(const Sampling& plan, const Matrix& x, i64 row, i64 rows, i64 block, i64 first_step,
                      i64 last_step, T* sums) {
    const i64 width = ceil_div(rows, W) * W, m = plan.m;
    T* const lines = tile_memory(plan, width);  // which is free once the sums are made
    for_each_sum(plan, x, row, rows, block, first_step, last_step,
                 [&](i64 output, const T* line) { std::memcpy(lines + output * width, line, width * sizeof(T)); });
    load_block(transposed(view_of(lines, m, width)), 0, rows, 0, m, sums, m);
  }

 private:
  // A gap of one cache line keeps the lines of a column of the square from mapping to the same cache sets.
  static i64 subtile_pitch(i64 side, i64 width) { return side * width + cache_line_bytes / sizeof(T); }

  static T* tile_memory(const Sampling& plan, i64 width) {
    const i64 side = tile_side(plan);
    return scratch<T>(Use::tile, max(side * subtile_pitch(side, width), plan.m * width));
  }

  // A tile is a square of side x side lines. The first pass transforms each row of the square, a subtile of
  // neighbouring lines. The second transforms each column of the square, and adds the kept rows that lie in it.
  //
  // As soon as a column of the square is done, a subtile of the next tile is loaded into its memory. So the square is
  // stored transposed in every second tile. Loads then alternate with arithmetic throughout, which matters because this
  // kernel is limited by memory. At the end, it calls take(output, its line).
  template <class Take>
  static void for_each_sum(const Sampling& plan, const Matrix& x, i64 row, i64 rows, i64 block, i64 first_step,
                           i64 last_step, const Take& take) {
    const i64 side = tile_side(plan), length = side * side, width = ceil_div(rows, W) * W, m = plan.m;
    const i64 offset = block * plan.size, tiles_per_step = plan.length / length;
    const i64 first_tile = max(first_step * tiles_per_step, (plan.start - offset) / length);
    const i64 last_tile = min(last_step * tiles_per_step, ceil_div(plan.stop - offset, length));
    i64 line_stride = width, subtile_stride = subtile_pitch(side, width);
    T* const tile = tile_memory(plan, width);
    T* const totals = scratch<T>(Use::staged, m * width);
    const SecondPass second_pass(plan, side);
    clear(totals, m * width);
    for (i64 t = first_tile; t <= last_tile; ++t, std::swap(line_stride, subtile_stride)) {
      const ColumnRange range = range_in_block(plan, block, t * length, length);
      for (i64 s = 0; s < side; ++s) {
        const Rows<T> lines{tile + s * subtile_stride, line_stride};
        const i64 first = range.column + s * side;
        LinePrefetcher prefetcher(x, row, rows, first + side - plan.start, t < last_tile ? side : 0);
        if (t > first_tile) second_pass.add(s, t - 1, lines, width, totals, prefetcher);
        if (t < last_tile) load_subtile(plan, x, row, rows, range, first, side, lines, prefetcher);
      }
    }
    for (i64 i = 0; i < m; ++i) take(second_pass.kept[i].output, totals + i * width);
  }

  // Each tile costs m additions of lines for the kept rows, so it should have at least m / 2 lines.
  static i64 tile_side(const Sampling& plan) {
    i64 side = 1;
    while (4 * side * side <= plan.length && (side < least_tile_side_interleaved || 2 * side * side < plan.m))
      side *= 2;
    return side;
  }

  // The kept rows, sorted by row % side. That residue is the column of the square that holds them.
  struct SecondPass {
    struct Kept {
      i64 tile_bits;
      std::int32_t line, output;
    };
    int stages;
    Kept* kept;
    std::int32_t* starts;

    SecondPass(const Sampling& plan, i64 side)
        : stages(log2_of(side)),
          kept(scratch<Kept>(Use::order, plan.m)),
          starts(scratch<std::int32_t>(Use::joined, side + 1)) {
      const i64* const rows = plan.hadamard.rows;
      clear(starts, side + 1);
      for (i64 k = 0; k < plan.m; ++k) ++starts[rows[k] & (side - 1)];
      for (i64 residue = 0; residue < side; ++residue) starts[residue + 1] += starts[residue];
      for (i64 k = plan.m - 1; k >= 0; --k)
        kept[--starts[rows[k] & (side - 1)]] = {rows[k] >> 2 * stages, std::int32_t(rows[k] >> stages & (side - 1)),
                                                std::int32_t(k)};
    }

    INLINE void add(i64 residue, i64 tile, const Rows<T> lines, i64 width, T* totals,
                    LinePrefetcher& prefetcher) const {
      const i64 first = starts[residue], last = starts[residue + 1];
      if (first == last) return;
      column_passes<T>(lines, lines, lines, stages, width, prefetcher);
      for (i64 i = first; i < last; ++i) {
        const T sign = signed_one<T>(__builtin_parityll(tile & kept[i].tile_bits));
        const T* const from = lines.data + kept[i].line * lines.stride;
        T* const to = totals + i * width;
        for (i64 j = 0; j < width; j += W) store(to + j, load(to + j) + load(from + j) * sign);
        prefetcher.step<64>();
      }
    }
  };

  // load_row, padded with zeros to whole vectors.
  static INLINE void load_line(const Matrix& x, i64 row, i64 column, i64 count, T* to) {
    if (count % W) store(to + count / W * W, Vec<T>{});
    if (count < W || !is_direct<T>(x)) return load_row(x, row, column, count, to);
    const T* const from = pointer<T>(x, row, column);
    // In_order keeps this from becoming a call to memcpy.
    for (i64 i = 0; i + W < count; i += W) store(to + i, in_order(load(from + i)));
    store(to + count - W, load(from + count - W));
  }

  // Flips and transforms the `count` lines from column `first` on.
  static INLINE void load_subtile(const Sampling& plan, const Matrix& x, i64 row, i64 rows, const ColumnRange range,
                                  i64 first, i64 count, const Rows<T> to, LinePrefetcher& prefetcher) {
    const Matrix lines = transposed(x);
    const i64 width = ceil_div(rows, W) * W;
    Rows<T> from = to;
    if (is_direct<T>(lines) && rows == width && range.first <= first && first + count <= range.last) {
      from = {pointer<T>(lines, first - plan.start, row), lines.row_stride / i64(sizeof(T))};
    } else {
      for (i64 i = 0; i < count; ++i) {
        T* const line = to.data + i * to.stride;
        if (first + i < range.first || first + i >= range.last) clear(line, width);
        else load_line(lines, first + i - plan.start, row, rows, line);
      }
    }
    const int stages = log2_of(count), now = min(stages, 3);
    with_radix<3>(now, [&](auto constant) __attribute__((always_inline)) {
      constexpr int radix = constant.value;
      for (i64 line = 0; line < count; line += radix) {
        const u64 bits = sign_bits(plan, range, first + line);
        const T* const in = from.data + line * from.stride;
        T* const out = to.data + line * to.stride;
        T signs[radix];
        UNROLL
        for (int i = 0; i < radix; ++i) signs[i] = signed_one<T>(bits >> i & 1);
        for (i64 j = 0; j < width; j += W) {
          Vec<T> v[radix];
          UNROLL
          for (int i = 0; i < radix; ++i) v[i] = load(in + i * from.stride + j) * signs[i];
          prefetcher.step<max(64, radix * vector_bytes / 4)>();
          butterflies<radix>(v);
          UNROLL
          for (int i = 0; i < radix; ++i) store(out + i * to.stride + j, v[i]);
        }
      }
    });
    for (i64 line = 0; line < i64(1) << now; ++line) {
      const Rows<T> apart{to.data + line * to.stride, to.stride << now};
      column_passes<T>(apart, apart, apart, stages - now, width, prefetcher);
    }
  }
};

}  // namespace fastjl::TARGET
