// A further round of SORS: a shuffle, and the whole Hadamard transform of its result.
#pragma once
#include "common/splits.h"
#include "hadamard/fwht.h"
#include "hadamard/sampled.h"

namespace fastjl::TARGET {

// Shuffles and transforms the window from column `first` on, through `tile`. `out` takes its strips.
template <class T>
void shuffle_window(const Shuffle& shuffle, const Matrix& x, i64 row, i64 first, T scale, T* tile, Rows<T> out) {
  const i64 length = shuffle.window, strip = min(length, strip_length<T>), held = min(length, shuffle.inputs - first);
  const T* from = pointer<T>(x, row, first);
  if (held < length || !is_direct<T>(x)) {
    T* const staged = scratch<T>(Use::staged, length);
    load_span(x, row, first, held, staged);
    clear(staged + held, length - held);
    from = staged;
  }
  for (i64 s = 0; s < length / strip; ++s) {
    T* const work = tile + s * strip_pitch<T>;
    const std::uint16_t* const sources = shuffle.sources + first + s * strip;
    const std::uint8_t* const signs = shuffle.signs + (first + s * strip) / 8;
    StripAhead none{work, 0};
    // The loads wait for L2 and the transform for arithmetic, so the two overlap.
    const auto read = [=](i64 i) __attribute__((always_inline)) {
      return flip<T>(load_indexed(from, sources + i * lanes<T>), signs, i) * scale;
    };
    transform_strip(strip, read, work, strip == length ? out.data : work, none);
  }
  join_strips<T>(tile, length, out);
}

template <class T>
void shuffled_fwht(const Shuffle& shuffle, const Matrix& x, const Matrix& out, double scale) {
  const i64 length = shuffle.window, windows = shuffle.size / length;
  parallel_items(x.rows * windows, length, [&](i64 item) {
    const i64 row = item / windows, first = item % windows * length;
    T* const to = pointer<T>(out, row, first);
    if (first >= shuffle.inputs) return clear(to, length);
    if (is_direct<T>(x)) {  // reads at random are quicker once the window is cached
      StripAhead ahead = StripAhead::over<T>(x, row, first, length);
      for (i64 done = 0; done < length; done += 256 / sizeof(T)) ahead.step<256>();
    }
    shuffle_window<T>(shuffle, x, row, first, scale, scratch<T>(Use::tile, tile_storage<T>(length)),
                      {to, strip_length<T>});
  });
  finish_fwht<T>(out, length);
}

// The last two rounds together, for a size of one window. What lies between them stays in the cache.
template <class T>
void shuffled_sample(const Shuffle& shuffle, const Sampling& plan, const Matrix& x, const Matrix& out, double scale) {
  parallel_items(x.rows, 4 * shuffle.size, [&](i64 row) {
    T* const between = scratch<T>(Use::joined, tile_storage<T>(shuffle.size));
    T* const sums = scratch<T>(Use::sums, plan.sums);
    shuffle_window<T>(shuffle, x, row, 0, scale, between, {between, strip_pitch<T>});
    clear(sums, plan.sums);
    Hadamard<T>::forward_cached(plan, between, x, min(row + 1, x.rows - 1), sums);
    store_sums(plan, sums, out, row, 0);
  });
}

}  // namespace fastjl::TARGET
