// An extra round of SORS: out = scale * H S x, where S pads x with zeros, permutes it within windows of at most 2^16
// numbers, and flips signs. A window fits L2, so the permutation is a gather in the transform's first pass.
#pragma once
#include "common/splits.h"
#include "hadamard/fwht.h"
#include "hadamard/sampled.h"

namespace fastjl::TARGET {

// Shuffles and transforms the window that starts at column `first`, working in `tile`. The rows of `out` receive its
// subtiles.
template <class T>
void shuffle_window(const Shuffle& shuffle, const Matrix& x, i64 row, i64 first, T scale, T* tile, Rows<T> out) {
  const i64 length = shuffle.window, subtile = min(length, subtile_length<T>),
            present = min(length, shuffle.inputs - first);
  const T* from = pointer<T>(x, row, first);
  if (present < length || !is_direct<T>(x)) {
    T* const staged = scratch<T>(Use::staged, length);
    load_row(x, row, first, present, staged);
    clear(staged + present, length - present);
    from = staged;
  }
  for (i64 s = 0; s < length / subtile; ++s) {
    T* const work = tile + s * subtile_pitch<T>;
    const std::uint16_t* const sources = shuffle.sources + first + s * subtile;
    const std::uint8_t* const signs = shuffle.signs + (first + s * subtile) / 8;
    SubtilePrefetcher none{work, 0};
    // Gathering is limited by L2 and the butterflies by arithmetic, so doing them in one loop hides one behind the
    // other.
    const auto read = [=](i64 i) __attribute__((always_inline)) {
      return flip<T>(load_indexed(from, sources + i * lanes<T>), signs, i) * scale;
    };
    transform_subtile(subtile, read, work, subtile == length ? out.data : work, none);
  }
  join_subtiles<T>(tile, length, out);
}

template <class T>
void shuffled_fwht(const Shuffle& shuffle, const Matrix& x, const Matrix& out, double scale) {
  const i64 length = shuffle.window, windows = shuffle.size / length;
  parallel_items(x.rows * windows, length, [&](i64 item) {
    const i64 row = item / windows, first = item % windows * length;
    T* const to = pointer<T>(out, row, first);
    if (first >= shuffle.inputs) return clear(to, length);
    if (is_direct<T>(x)) {  // prefetch in order what will be read at random
      SubtilePrefetcher prefetcher = SubtilePrefetcher::over<T>(x, row, first, length);
      for (i64 done = 0; done < length; done += 256 / sizeof(T)) prefetcher.step<256>();
    }
    shuffle_window<T>(shuffle, x, row, first, scale, scratch<T>(Use::tile, tile_storage<T>(length)),
                      {to, subtile_length<T>});
  });
  finish_fwht<T>(out, length);
}

// This round and the sampled transform after it, for vectors of a single window. The intermediate vector stays in the
// cache.
template <class T>
void shuffled_sample(const Shuffle& shuffle, const Sampling& plan, const Matrix& x, const Matrix& out, double scale) {
  parallel_items(x.rows, 4 * shuffle.size, [&](i64 row) {
    T* const between = scratch<T>(Use::joined, tile_storage<T>(shuffle.size));
    T* const sums = scratch<T>(Use::sums, plan.sums);
    shuffle_window<T>(shuffle, x, row, 0, scale, between, {between, subtile_pitch<T>});
    clear(sums, plan.sums);
    Hadamard<T>::forward_cached(plan, between, x, min(row + 1, x.rows - 1), sums);
    store_sums(plan, sums, out, row, 0);
  });
}

}  // namespace fastjl::TARGET
