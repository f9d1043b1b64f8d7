// The forward transform of sketch/sketch.h for interleaved points, such as the columns of a C-ordered matrix.
//
// Each SIMD lane holds one point. A *line* is one position of a tile, for all the points of a group, and is contiguous
// in the input. So the tile's permutations and shifts only choose which line to read or add to.
#pragma once
#include "common/splits.h"
#include "sketch/tile.h"

namespace fastjl::TARGET {

template <class T>
struct InterleavedSketch {
  static constexpr int W = lanes<T>;

  static bool suits(const Parts& x) {
    bool are_interleaved = 2 * x.rows >= W;
    for (i64 i = 0; are_interleaved && i < x.count; ++i) are_interleaved = is_interleaved(x.list[i].array);
    return are_interleaved;
  }

  static i64 group_rows(const Sketch& plan, const Parts& x) {
    const auto fitting = [&](i64 bytes) { return max(cache_line_bytes, bytes / plan.step_elements) / i64(sizeof(T)); };
    const i64 for_long_lines = min(sketch_line_bytes / sizeof(T), fitting(most_interleaved_sum_bytes));
    return points_side_by_side<T>(plan, x.rows, fitting(l2_budget_bytes), for_long_lines);
  }

  static void run(const Sketch& plan, const Parts& x, const Matrix& out) {
    const Schedule schedule{plan};
    if (schedule.splits > 1) return forward_in_splits<T, InterleavedSketch>(plan, x, out);
    // With so few tiles, turning the sums into rows first would cost about as much as making them.
    const i64 group = group_rows(plan, x);
    schedule.for_each_split(ceil_div(x.rows, group), group, [&](const Split& split) {
      const i64 row = split.group * group;
      embed(plan, x, row, split.first_step, split.last_step, T(plan.scale),
            rows_of(out, row, min(group, x.rows - row)));
    });
  }

  static void forward(const Sketch& plan, const Parts& x, i64 row, i64 rows, i64, i64 first_tile, i64 last_tile,
                      T* outputs) {
    embed(plan, x, row, first_tile, last_tile, 1, view_of(outputs, rows, plan.outputs));
  }

 private:
  static constexpr i64 lines_at_once = 32;
  static constexpr i64 short_line = 4 * cache_line_bytes / sizeof(T);  // whose sums need no padding or prefetching

  // An odd number of cache lines keeps long lines from mapping to the same cache sets.
  static i64 pitch_for(i64 points) {
    constexpr i64 unit = cache_line_bytes / sizeof(T);
    return points <= short_line ? ceil_div(points, W) * W : (ceil_div(points, unit) | 1) * unit;
  }

  // Those tiles of the points from `row` on, as many as `out` has rows.
  static void embed(const Sketch& plan, const Parts& x, i64 row, i64 first_tile, i64 last_tile, T scale,
                    const Matrix& out) {
    const T* const sums = summed(plan, x, row, out.rows, first_tile, last_tile);
    T* const lines = scratch<T>(Use::small, lines_at_once * pitch_for(out.rows));
    for (i64 first = 0; first < plan.outputs; first += lines_at_once) {
      const i64 count = min(lines_at_once, plan.outputs - first);
      fold(plan, sums, out.rows, first, count, scale, lines);
      store_lines(lines, count, out, first);
    }
  }

  static const T* summed(const Sketch& plan, const Parts& x, i64 row, i64 rows, i64 first_tile, i64 last_tile) {
    const i64 count = (plan.step_elements + 1) * pitch_for(rows);
    T* const sums = scratch<T>(Use::tile, count);
    clear(sums, count);
    with_height(plan.height, [&](auto height) {
      Group<height.value> group{plan, x, row, rows, ceil_div(rows, W) * W, sums};
      for (i64 t = first_tile; t < last_tile; ++t) group.add_tile(t);
    });
    return sums;
  }

  // The lines of `count` outputs from `first` on.
  static void fold(const Sketch& plan, const T* sums, i64 points, i64 first, i64 count, T scale, T* lines) {
    const i64 pitch = pitch_for(points);
    for (i64 i = first; i < first + count; ++i, lines += pitch)
      for (i64 j = 0; j < points; j += W) {
        Vec<T> total = plan.depth ? Vec<T>{} : load(sums + i * pitch + j);
        for (i64 k = 0; k < plan.depth; ++k) total += load(sums + plan.members[k * plan.outputs + i] * pitch + j);
        store(lines + j, total * scale);
      }
  }

  static void store_lines(T* lines, i64 count, const Matrix& out, i64 first) {
    const i64 pitch = pitch_for(out.rows);
    if (is_direct<T>(out))
      return load_block(transposed(view_of(lines, count, pitch)), 0, out.rows, 0, count, pointer<T>(out, 0, first),
                        out.row_stride / i64(sizeof(T)));
    for (i64 i = 0; i < count; ++i) store_row(lines + i * pitch, transposed(out), first + i, 0, out.rows);
  }

  template <int Height>
  struct Group {
    static constexpr int group = group_height<Height>, groups = Height / group;

    const Sketch& plan;
    Parts x;
    // `length` is `points`, rounded up to whole vectors.
    i64 first_point, points, length;
    T* sums;
    i64 item_size = x.list->array.item_size;  // for prefetching
    // These spare a single array's lines the search for their part.
    const char* corner = address(x.list->array, first_point, -x.list->start);
    i64 line_stride = x.list->array.column_stride;
    // A last, partial vector may run on into the next two lines, if nothing lies between. Those lanes are never used.
    bool may_overrun = line_stride == x.rows * item_size;
    bool is_plain = x.count == 1 && is_direct<T>(transposed(x.list->array)) && (points == length || may_overrun);
    // Prefetching a narrow matrix in the order of its memory is up to twice as fast.
    bool is_narrow = x.count == 1 && 0 < line_stride &&
                     line_stride <= min(most_streamed_line_bytes, most_streamed_tile_bytes / plan.step_elements);
    i64 pitch = pitch_for(points);
    T* between = scratch<T>(Use::small, Height* pitch);
    TileEnds<Height, 1> ends{plan};

    // Each pass prefetches lines that it will need later, in step with its progress along its own.
    __attribute__((noinline)) void add_tile(i64 tile) {
      const i64 size = plan.step_elements, origin = tile * size;
      const int ahead = min(Height, max(1, subtile_bytes / (length * item_size) / group) * group);
      const bool is_whole = is_plain && plan.start <= origin && origin + size + 2 * (points < length) <= plan.stop;
      ends.move_to(plan, tile);
      for (i64 lane = 0; lane < plan.width; ++lane) {
        const i64 next_lane = (lane + 1) % plan.width;
        for (int first = 0; first < Height; first += group) {
          const char* upcoming[group];
          const T* from[group];
          if (is_narrow) {
            UNROLL
            for (int i = 0; i < group; ++i)
              upcoming[i] = corner + (origin + size + lane * Height + first + i) * line_stride;
          } else if (const int later = first + ahead; later < Height) {
            find(origin, lane, later, upcoming);
          } else {
            find(origin + !next_lane * size, next_lane, later - Height, upcoming);
          }
          if (is_whole) find(origin, lane, first, from);
          else find_or_copy(origin, lane, first, from);
          first_pass(from, lane, first, upcoming);
        }
        for (int i = 0; i < group; ++i) {
          if (length <= short_line) {
            second_pass<0>(lane, i, nullptr);
            continue;
          }
          const T* upcoming[groups];
          UNROLL
          for (int g = 0; g < groups; ++g)
            upcoming[g] = sums + ends.sums.place(g * group + (i + 1) % group, i + 1 < group ? lane : next_lane) * pitch;
          second_pass<groups>(lane, i, upcoming);
        }
      }
    }

    INLINE T sign(const TileEnd<Height, 1>& end, int row, i64 lane) const {
      return 1 - 2 * int(end.signs[row / 32 * plan.width + lane] >> row % 32 & 1);
    }

    // The part with that column, or a neighbouring one. The search has no branch that could be mispredicted.
    INLINE const Part& part_with(i64 column) const {
      const Part* part = x.list;
      for (i64 left = x.count; left > 1; left -= left / 2) part += (part[left / 2].start <= column) * (left / 2);
      return *part;
    }

    // Where a group of a lane's lines lie, or would if they existed.
    template <class Line>
    INLINE void find(i64 origin, i64 lane, int first, const Line** lines) const {
      if (x.count == 1) {
        const char* const tile = corner + origin * line_stride;
        UNROLL
        for (int i = 0; i < group; ++i)
          lines[i] = reinterpret_cast<const Line*>(tile + ends.input.place(first + i, lane) * line_stride);
        return;
      }
      for (int i = 0; i < group; ++i) {
        const i64 column = origin + ends.input.place(first + i, lane);
        const Part& part = part_with(column);
        lines[i] = reinterpret_cast<const Line*>(address(part.array, first_point, column - part.start));
      }
    }

    // Lines that cannot be read where they lie are converted and padded, in `between`.
    __attribute__((noinline)) void find_or_copy(i64 origin, i64 lane, int first, const T** found) const {
      for (int i = 0; i < group; ++i) {
        const i64 column = origin + ends.input.place(first + i, lane);
        const Part& part = part_with(column);
        const Matrix lines = transposed(part.array);
        T* const spare = between + (first + i) * pitch;
        found[i] = spare;
        if (column < part.start || column >= part.stop) clear(spare, length);
        else if (is_direct<T>(lines) && points == length)
          found[i] = pointer<T>(lines, column - part.start, first_point);
        else store(spare + length - W, Vec<T>{}), load_row(lines, column - part.start, first_point, points, spare);
      }
    }

    template <int Count, class Line>
    INLINE void fetch(const Line* upcoming, i64 point, i64 item_size) const {
      if (point * sizeof(T) % cache_line_bytes == 0) {
        UNROLL
        for (int i = 0; i < Count; ++i) prefetch(upcoming[i], point * item_size);
      }
    }

    INLINE void first_pass(const T* const* from, i64 lane, int first, const char* const* upcoming) {
      const i64 length = this->length, pitch = this->pitch, item_size = this->item_size;
      T* const to = between + first * pitch;
      T signs[group];
      UNROLL
      for (int i = 0; i < group; ++i) signs[i] = sign(ends.input, first + i, lane);
      for (i64 j = 0; j < length; j += W) {
        Vec<T> v[group];
        UNROLL
        for (int i = 0; i < group; ++i) v[i] = load(from[i] + j) * signs[i];
        fetch<group>(upcoming, j, item_size);
        butterflies<group>(v);
        UNROLL
        for (int i = 0; i < group; ++i) store(to + i * pitch + j, v[i]);
      }
      UNROLL
      for (int i = 0; i < group; ++i) prefetch(upcoming[i], length * item_size - 1);
    }

    template <int Fetched>
    INLINE void second_pass(i64 lane, int i, const T* const* upcoming) {
      const i64 length = this->length, stride = group * pitch;
      const T* const from = between + i * pitch;
      T *to[groups], signs[groups];
      UNROLL
      for (int g = 0; g < groups; ++g) {
        to[g] = sums + ends.sums.place(g * group + i, lane) * pitch;
        signs[g] = sign(ends.sums, g * group + i, lane);
      }
      for (i64 j = 0; j < length; j += W) {
        Vec<T> v[groups];
        UNROLL
        for (int g = 0; g < groups; ++g) v[g] = load(from + g * stride + j);
        fetch<Fetched>(upcoming, j, sizeof(T));
        butterflies<groups>(v);
        UNROLL
        for (int g = 0; g < groups; ++g) store(to[g] + j, load(to[g] + j) + v[g] * signs[g]);
      }
    }
  };
};

}  // namespace fastjl::TARGET
