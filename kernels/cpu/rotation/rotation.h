// fastjl.rotation and its adjoint. With P the largest power of two up to n, a point has two *windows*: its first P
// numbers and its last P. A round flips signs and applies the orthonormal Hadamard matrix in one window, and then in
// the other. Between rounds, the n - P numbers at the two ends are mixed in pairs:
//
//   x[i], x[P + i]  <-  c x[i] + s x[P + i],  s x[i] - c x[P + i]       with c^2 = (n - P) / n and s^2 = P / n
//
// Rounds take turns in which window comes first. If n is P there is one window, and nothing to mix. The adjoint takes
// the same steps backwards.
#pragma once
#include "hadamard/fwht.h"

namespace fastjl::TARGET {

// Calls transform(start, signs) for each window, and mix() between rounds.
template <bool Adjoint, class Transform, class Mix>
INLINE void for_each_step(const Rotation& a, const Transform& transform, const Mix& mix) {
  const i64 rest = a.n - a.window;
  for (i64 done = 0; done < a.transforms; ++done) {
    const i64 step = Adjoint ? a.transforms - 1 - done : done;
    if (rest && done && done % 2 == 0) mix();
    transform((step + 1) & 2 ? rest : 0, a.signs + step * a.window / 8);
  }
}

template <class T>
INLINE void mix_ends(const Rotation& a, T* point, i64 first, i64 last) {
  const T c = __builtin_sqrt(double(a.n - a.window) / a.n), s = __builtin_sqrt(double(a.window) / a.n);
  T* __restrict const head = point, * __restrict const tail = point + a.window;
  for (i64 i = first; i < last; ++i) {
    const T mixed = c * head[i] + s * tail[i];
    tail[i] = s * head[i] - c * tail[i], head[i] = mixed;
  }
}

template <class T>
INLINE void flip_in_place(T* numbers, i64 count, const std::uint8_t* signs) {
  UNROLL_BY(4)
  for (i64 i = 0; i < count / lanes<T>; ++i)
    store(numbers + i * lanes<T>, flip<T>(load(numbers + i * lanes<T>), signs, i));
}

// In place: scale * H, after flipping signs if `Flips`. `tile` is work space.
template <bool Flips, class T>
__attribute__((noinline)) void transform_in_place(T* numbers, i64 length, const std::uint8_t* signs, T scale, T* tile,
                                                  SubtilePrefetcher& prefetcher) {
  const i64 subtile = min(length, subtile_length<T>);
  for (i64 first = 0; first < length; first += subtile) {
    T* const work = tile + first / subtile_length<T> * subtile_pitch<T>;
    const auto read = [from = numbers + first, bits = signs + first / 8, scale](i64 i) {
      const Vec<T> v = load(from + i * lanes<T>) * scale;
      return Flips ? flip<T>(v, bits, i) : v;
    };
    transform_subtile(subtile, read, work, subtile == length ? numbers : work, prefetcher);
  }
  join_subtiles<T>(tile, length, {numbers, subtile_length<T>});
}

// Each thread takes whole points, and keeps them in its cache from the first step to the last.
template <class T, bool Adjoint>
void rotate_in_cache(const Rotation& a, const Matrix& x, const Matrix& out) {
  const i64 n = a.n, pitch = (ceil_div(n, lanes<T>) | 1) * lanes<T>;
  const i64 group = is_interleaved(x) ? max(1, min(lanes<T>, most_grouped_rotation_elements / n)) : 1;
  const i64 grain = ceil_div(task_elements, group * n) * group;
  const T scale = 1 / __builtin_sqrt(double(a.window));
  parallel_for(ceil_div(x.rows, grain), [&](i64 task) {
    T* const points = scratch<T>(Use::staged, group * pitch);
    T* const tile = scratch<T>(Use::tile, tile_storage<T>(a.window));
    for (i64 row = task * grain; row < min(x.rows, (task + 1) * grain); ++row) {
      if (row % group == 0) load_block(x, row, min(group, x.rows - row), 0, n, points, pitch);
      T* const point = points + row % group * pitch;
      // The first two transforms prefetch the next point, and the following two this one's result.
      i64 done = 0;
      const auto transform = [&](i64 start, const std::uint8_t* signs) {
        SubtilePrefetcher prefetcher = done < 2   ? SubtilePrefetcher::over<T>(x, row + 1, start, a.window)
                                       : done < 4 ? SubtilePrefetcher::over<T>(out, row, start, a.window)
                                                  : SubtilePrefetcher{point, 0};
        transform_in_place<!Adjoint>(point + start, a.window, signs, scale, tile, prefetcher);
        if (Adjoint) flip_in_place(point + start, a.window, signs);
        ++done;
      };
      for_each_step<Adjoint>(a, transform, [&] { mix_ends(a, point, 0, n - a.window); });
      store_row(point, out, row, 0, n);
    }
  });
}

// All threads share each step of one point, in place in `out`.
template <class T, bool Adjoint>
void rotate_in_memory(const Rotation& a, const Matrix& x, const Matrix& out) {
  constexpr i64 length = subtile_length<T> << radix_stages;
  const auto in_stretches = [](i64 count, const auto& f) {
    parallel_for(ceil_div(count, length), [&](i64 i) { f(i * length, min(count, (i + 1) * length)); });
  };
  const T scale = 1 / __builtin_sqrt(double(a.window));
  for (i64 row = 0; row < x.rows; ++row) {
    T* const point = pointer<T>(out, row, 0);
    if (x.data != out.data)
      in_stretches(a.n, [&](i64 first, i64 last) { load_row(x, row, first, last - first, point + first); });
    const auto transform = [&](i64 start, const std::uint8_t* signs) {
      T* const window = point + start;
      in_stretches(a.window, [&](i64 first, i64) {
        SubtilePrefetcher prefetcher{window + first + subtile_length<T>, cache_line_bytes,
                                     length * sizeof(T) / prefetch_streams};
        T* const tile = scratch<T>(Use::tile, tile_storage<T>(length));
        transform_in_place<!Adjoint>(window + first, length, signs + first / 8, scale, tile, prefetcher);
      });
      finish_fwht<T>(view_of(window, 1, a.window), length);
      if (Adjoint)
        in_stretches(a.window, [&](i64 first, i64) { flip_in_place(window + first, length, signs + first / 8); });
    };
    const auto mix = [&] {
      in_stretches(a.n - a.window, [&](i64 first, i64 last) { mix_ends(a, point, first, last); });
    };
    for_each_step<Adjoint>(a, transform, mix);
  }
}

// `out` may be x.
template <class T, bool Adjoint>
void rotate(const Rotation& a, const Matrix& x, const Matrix& out) {
  if (a.window > longest_window_in_cache && is_direct<T>(out)) rotate_in_memory<T, Adjoint>(a, x, out);
  else rotate_in_cache<T, Adjoint>(a, x, out);
}

}  // namespace fastjl::TARGET
