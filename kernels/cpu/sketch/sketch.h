// fastjl.sketch in one read of the input, and its adjoint, for points that are contiguous rows.
//
// Every tile is added to one tile-sized array of sums, as sketch/tile.h describes. If m is less than a tile, the sums
// are then folded: output i is the sum of sums[members[k][i]] over k < depth. One spare zero follows the sums, for the
// outputs that have fewer members.
#pragma once
#include "common/column_range.h"
#include "common/splits.h"
#include "sketch/interleaved.h"

namespace fastjl::TARGET {

template <class T>
void fold(const std::int32_t* members, i64 depth, i64 m, const T* sums, T* outputs) {
  const i64 in_vectors = m / lanes<T> * lanes<T>;
  for (i64 i = 0; i < in_vectors; i += lanes<T>) {
    Vec<T> total = load_indexed(sums, members + i);
    for (i64 k = 1; k < depth; ++k) total += load_indexed(sums, members + k * m + i);
    store(outputs + i, total);
  }
  for (i64 i = in_vectors; i < m; ++i) {
    T total = 0;
    for (i64 k = 0; k < depth; ++k) total += sums[members[k * m + i]];
    outputs[i] = total;
  }
}

template <class T>
struct SketchRows {
  template <class Input>
  static i64 group_rows(const Sketch&, const Input&) {
    return 1;
  }

  template <class Input>
  static void forward(const Sketch& plan, const Input& x, i64 row, i64, i64, i64 first_tile, i64 last_tile,
                      T* outputs) {
    const i64 size = plan.step_elements;
    T* const sums = plan.depth ? scratch<T>(Use::tile, size + 1) : outputs;
    if (plan.depth) clear(sums, size + 1);
    const auto add = [&](const Sketch& clipped, const Matrix& array, i64 array_row, i64 first, i64 last) {
      add_tiles(clipped, array, array_row, first, last, sums);
    };
    for_each_part<T>(plan, x, row, 0, first_tile, last_tile, add);
    if (plan.depth) fold(plan.members, plan.depth, plan.outputs, sums, outputs);
  }

  static void adjoint(const Sketch& plan, T* y, const Matrix& out, i64 row, i64, i64 first_tile, i64 last_tile) {
    const i64 size = plan.step_elements;
    T* const sums = plan.depth ? scratch<T>(Use::tile, size + 1) : y;
    unfold(plan, y, sums);
    with_height(plan.height, [&](auto height) {
      TileEnds<height.value, lanes<T>> ends(plan);
      for (i64 t = first_tile; t < last_tile; ++t) {
        const ColumnRange range = tile_range(plan, t);
        const bool direct = range.whole() && is_direct<T>(out);
        T* const to = direct ? pointer<T>(out, row, range.column - plan.start) : scratch<T>(Use::small, size);
        ends.move_to(plan, t);
        mix_tile<false>(sums, ends.sums, to, ends.input, plan.width, following(plan, out, row, range));
        if (!direct) store_in_bounds(plan, to, range, out, row);
      }
    });
  }

 private:
  // bfloat16 is read without a converted copy too, because widening it is only a shift.
  using Narrow = std::conditional_t<std::is_same_v<T, float>, Bfloat, T>;

  static void add_tiles(const Sketch& plan, const Matrix& x, i64 row, i64 first_tile, i64 last_tile, T* sums) {
    const bool is_plain = is_direct<T>(x), is_narrow = is_direct<Narrow>(x);
    with_height(plan.height, [&](auto height) {
      TileEnds<height.value, lanes<T>> ends(plan);
      for (i64 t = first_tile; t < last_tile; ++t) {
        const ColumnRange range = tile_range(plan, t);
        const auto add = [&](const auto* tile) {
          mix_tile<true>(tile, ends.input, sums, ends.sums, plan.width, following(plan, x, row, range));
        };
        ends.move_to(plan, t);
        if (range.whole() && is_plain) {
          add(pointer<T>(x, row, range.column - plan.start));
        } else if (range.whole() && is_narrow) {
          add(pointer<Narrow>(x, row, range.column - plan.start));
        } else {
          T* const staged = scratch<T>(Use::staged, range.length);
          load_padded(plan, x, row, 1, range, staged, 0);
          add(staged);
        }
      }
    });
  }

  // Prefetches the next tile, or a later one if tiles are short.
  static TilePrefetcher following(const Sketch& plan, const Matrix& x, i64 row, const ColumnRange& range) {
    auto prefetcher = TilePrefetcher::over<T>(x, row, range.last - plan.start);
    prefetcher.done = max(0, least_prefetch_bytes - range.length * x.item_size);
    return prefetcher;
  }

  static void unfold(const Sketch& plan, const T* outputs, T* sums) {
    const i64 m = plan.outputs;
    for (i64 k = 0; k < plan.depth; ++k) {
      const std::int32_t* const members = plan.members + k * m;
      UNROLL_BY(4)
      for (i64 i = 0; i < m; ++i) sums[members[i]] = outputs[i];
    }
  }
};

template <class T>
void sketch(const Sketch& plan, const Matrix& x, const Matrix& out) {
  const Part whole{x, plan.start, plan.stop};
  if (const Parts one{&whole, 1, x.rows}; InterleavedSketch<T>::suits(one)) InterleavedSketch<T>::run(plan, one, out);
  else forward_in_splits<T, SketchRows<T>>(plan, x, out);
}

template <class T>
void sketch_parts(const Sketch& plan, const Parts& x, const Matrix& out) {
  if (InterleavedSketch<T>::suits(x)) InterleavedSketch<T>::run(plan, x, out);
  else forward_in_splits<T, SketchRows<T>>(plan, x, out);
}

template <class T>
void sketch_adjoint(const Sketch& plan, const Matrix& y, const Matrix& out) {
  adjoint_in_splits<T, SketchRows<T>>(plan, y, out);
}

}  // namespace fastjl::TARGET
