// The forward transform of sketch/sketch.h for interleaved points, such as the columns of a C-ordered matrix.
//
// Each SIMD lane holds one point. A *line* is one position of a tile, for all the points of a group, and is contiguous
// in the input. So the tile's permutations and shifts only choose which line to read or add to.
#pragma once
#include "common/column_range.h"
#include "common/splits.h"
#include "sketch/tile.h"

namespace fastjl::TARGET {

template <class T>
struct InterleavedSketch {
  static constexpr int W = lanes<T>;

  static bool suits(const Matrix& x) { return is_interleaved(x) && 2 * x.rows >= W; }

  static i64 group_rows(const Sketch& plan, const Matrix& x) {
    const i64 line_bytes = max(cache_line_bytes, l2_budget_bytes / plan.step_elements);
    return points_side_by_side<T>(plan, x.rows, line_bytes / sizeof(T));
  }

  static void forward(const Sketch& plan, const Matrix& x, i64 row, i64 rows, i64, i64 first_tile, i64 last_tile,
                      T* outputs) {
    const i64 length = ceil_div(rows, W) * W, size = plan.step_elements, m = plan.outputs;
    T* const sums = scratch<T>(Use::tile, (size + 1) * length);
    clear(sums, (size + 1) * length);
    with_height(plan.height, [&](auto height) {
      Group<height.value> group{plan, transposed(x), row, rows, length, sums};
      for (i64 t = first_tile; t < last_tile; ++t) group.add_tile(t);
    });
    T* const folded = plan.depth ? scratch<T>(Use::staged, m * length) : sums;
    if (plan.depth) clear(folded, m * length);
    for (i64 k = 0; k < plan.depth; ++k)
      for (i64 i = 0; i < m; ++i) {
        const T* const from = sums + plan.members[k * m + i] * length;
        T* const to = folded + i * length;
        for (i64 j = 0; j < length; j += W) store(to + j, load(to + j) + load(from + j));
      }
    load_block(transposed(view_of(folded, m, length)), 0, rows, 0, m, outputs, m);
  }

 private:
  template <int Height>
  struct Group {
    static constexpr int group = group_height<Height>, groups = Height / group;

    const Sketch& plan;
    Matrix lines;
    // `length` is `points`, rounded up to whole vectors.
    i64 first_point, points, length;
    T* sums;
    bool direct = is_direct<T>(lines) && points == length;
    i64 pitch = length + cache_line_bytes / sizeof(T);  // keeps lines from mapping to the same cache sets
    T* between = scratch<T>(Use::small, Height* pitch);
    TileEnds<Height, 1> ends{plan};

    __attribute__((noinline)) void add_tile(i64 tile) {
      const ColumnRange range = tile_range(plan, tile);
      ends.move_to(plan, tile);
      for (i64 lane = 0; lane < plan.width; ++lane) {
        // Prefetch the tile's next lane, or after its last lane the next tile's first.
        const i64 next_tile = range.column - plan.start + (lane + 1 == plan.width) * range.length;
        const i64 next_lane = (lane + 1) % plan.width;
        const auto next_line = [&](int a) {
          return address(lines, next_tile + ends.input.place(a, next_lane), first_point);
        };
        for (int first = 0; first < Height; first += group) {
          const char* upcoming[group / 2];
          UNROLL
          for (int i = 0; i < group / 2; ++i) upcoming[i] = next_line(first / 2 + i);
          first_pass(range, lane, first, upcoming);
        }
        for (int i = 0; i < group; ++i) {
          const char* upcoming[groups / 2];
          UNROLL
          for (int g = 0; g < groups / 2; ++g) upcoming[g] = next_line(Height / 2 + i * groups / 2 + g);
          second_pass(lane, i, upcoming);
        }
      }
    }

    INLINE T sign(const TileEnd<Height, 1>& end, int row, i64 lane) const {
      return 1 - 2 * int(end.signs[row / 32 * plan.width + lane] >> row % 32 & 1);
    }

    // A pointer to that line: into the input itself, or to a converted and padded copy in `spare`.
    INLINE const T* line(const ColumnRange& range, i64 column, T* spare) const {
      const bool exists = range.first <= column && column < range.last;
      if (exists && direct) return pointer<T>(lines, column - plan.start, first_point);
      if (!exists) clear(spare, length);
      if (exists) store(spare + length - W, Vec<T>{}), load_row(lines, column - plan.start, first_point, points, spare);
      return spare;
    }

    // Each of the two passes prefetches half of the next lane's lines, in step with its progress along its own.
    template <int Count>
    INLINE void fetch(const char* const* upcoming, i64 point, i64 item_size) const {
      if (point * sizeof(T) % cache_line_bytes == 0) {
        UNROLL
        for (int i = 0; i < Count; ++i) prefetch(upcoming[i], point * item_size);
      }
    }

    INLINE void first_pass(const ColumnRange& range, i64 lane, int first, const char* const* upcoming) {
      const i64 length = this->length, pitch = this->pitch, item_size = lines.item_size;
      T* const to = between + first * pitch;
      const T* from[group];
      T signs[group];
      UNROLL
      for (int i = 0; i < group; ++i) {
        from[i] = line(range, range.column + ends.input.place(first + i, lane), to + i * pitch);
        signs[i] = sign(ends.input, first + i, lane);
      }
      for (i64 j = 0; j < length; j += W) {
        Vec<T> v[group];
        UNROLL
        for (int i = 0; i < group; ++i) v[i] = load(from[i] + j) * signs[i];
        fetch<group / 2>(upcoming, j, item_size);
        butterflies<group>(v);
        UNROLL
        for (int i = 0; i < group; ++i) store(to + i * pitch + j, v[i]);
      }
      UNROLL
      for (int i = 0; i < group / 2; ++i) prefetch(upcoming[i], length * item_size - 1);
    }

    INLINE void second_pass(i64 lane, int i, const char* const* upcoming) {
      const i64 length = this->length, stride = group * pitch, item_size = lines.item_size;
      const T* const from = between + i * pitch;
      T *to[groups], signs[groups];
      UNROLL
      for (int g = 0; g < groups; ++g) {
        to[g] = sums + ends.sums.place(g * group + i, lane) * length;
        signs[g] = sign(ends.sums, g * group + i, lane);
      }
      for (i64 j = 0; j < length; j += W) {
        Vec<T> v[groups];
        UNROLL
        for (int g = 0; g < groups; ++g) v[g] = load(from + g * stride + j);
        fetch<groups / 2>(upcoming, j, item_size);
        butterflies<groups>(v);
        UNROLL
        for (int g = 0; g < groups; ++g) store(to[g] + j, load(to[g] + j) + v[g] * signs[g]);
      }
      UNROLL
      for (int g = 0; g < groups / 2; ++g) prefetch(upcoming[g], length * item_size - 1);
    }
  };
};

}  // namespace fastjl::TARGET
