// The steps that the square random operators share: flipping signs, and transforming neighbouring blocks of a point.
#pragma once
#include "hadamard/fwht.h"

namespace fastjl::TARGET {

template <class T>
INLINE void flip_in_place(T* numbers, i64 count, const std::uint8_t* signs) {
  UNROLL_BY(4)
  for (i64 i = 0; i < count / lanes<T>; ++i)
    store(numbers + i * lanes<T>, flip<T>(load(numbers + i * lanes<T>), signs, i));
}

// scale * H on each of `count` blocks, after flipping signs if `Flips`. A block is at least 8 numbers and one vector
// long, and may stay in place. `tile` is work space.
template <bool Flips, class T>
__attribute__((noinline)) void transform_blocks(const T* from, i64 count, i64 length, const std::uint8_t* signs,
                                                T scale, Rows<T> to, T* tile, SubtilePrefetcher& prefetcher) {
  const i64 subtile = min(length, subtile_length<T>);
  for (; count--; from += length, signs += length / 8, to.data += to.stride) {
    for (i64 first = 0; first < length; first += subtile) {
      T* const work = tile + first / subtile_length<T> * subtile_pitch<T>;
      const auto read = [numbers = from + first, bits = signs + first / 8, scale](i64 i) {
        const Vec<T> v = load(numbers + i * lanes<T>) * scale;
        return Flips ? flip<T>(v, bits, i) : v;
      };
      transform_subtile(subtile, read, work, subtile == length ? to.data : work, prefetcher);
    }
    join_subtiles<T>(tile, length, {to.data, subtile_length<T>});
  }
}

// Calls visit(row, point) for each row, in parallel. The point is a copy in `Use::staged`, unless `in_place`.
template <class T, class Visit>
void for_each_point(const Matrix& x, bool in_place, const Visit& visit) {
  const i64 n = x.columns, pitch = (ceil_div(n, lanes<T>) | 1) * lanes<T>;
  const i64 group = is_interleaved(x) ? max(1, min(lanes<T>, most_grouped_rotation_elements / n)) : 1;
  parallel_items(ceil_div(x.rows, group), group * n, [&](i64 item) {
    const i64 first = item * group, count = min(group, x.rows - first);
    T* const points = in_place ? nullptr : scratch<T>(Use::staged, group * pitch);
    if (!in_place) load_block(x, first, count, 0, n, points, pitch);
    for (i64 i = 0; i < count; ++i) visit(first + i, in_place ? pointer<T>(x, first + i, 0) : points + i * pitch);
  });
}

// The rest is for a point that does not fit the cache, which all threads share in place.

template <class T>
constexpr i64 stretch_length = subtile_length<T> << radix_stages;

template <class T, class F>
void in_stretches(i64 count, const F& f) {
  constexpr i64 length = stretch_length<T>;
  parallel_for(ceil_div(count, length), [&](i64 i) { f(i * length, min(count, (i + 1) * length)); });
}

template <class T>
void copy_long_point(const Matrix& x, i64 row, T* point) {
  if (pointer<T>(x, row, 0) == point) return;
  in_stretches<T>(x.columns, [&](i64 first, i64 last) { load_row(x, row, first, last - first, point + first); });
}

template <class T>
void flip_long_point(T* point, i64 n, const std::uint8_t* signs) {
  in_stretches<T>(n, [&](i64 first, i64 last) { flip_in_place(point + first, last - first, signs + first / 8); });
}

template <bool Flips, class T>
void transform_long_blocks(T* blocks, i64 count, i64 length, const std::uint8_t* signs, T scale) {
  const i64 done = min(length, stretch_length<T>);
  in_stretches<T>(count * length, [&](i64 first, i64 last) {
    T* const stretch = blocks + first;
    SubtilePrefetcher prefetcher{stretch + subtile_length<T>, cache_line_bytes,
                                 done * i64(sizeof(T)) / prefetch_streams};
    T* const tile = scratch<T>(Use::tile, tile_storage<T>(done));
    transform_blocks<Flips>(stretch, (last - first) / done, done, signs + first / 8, scale, {stretch, done}, tile,
                            prefetcher);
  });
  finish_fwht<T>(view_of(blocks, count, length), done);
}

}  // namespace fastjl::TARGET
