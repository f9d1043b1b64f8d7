// fastjl.rotation and its adjoint. With P the largest power of two up to n, a point has two *windows*: its first P
// numbers and its last P. A round flips signs and applies the orthonormal Hadamard matrix in one window, and then in
// the other. Between rounds, the n - P numbers at the two ends are mixed in pairs:
//
//   x[i], x[P + i]  <-  c x[i] + s x[P + i],  s x[i] - c x[P + i]       with c^2 = (n - P) / n and s^2 = P / n
//
// Rounds take turns in which window comes first. If n is P there is one window, and nothing to mix. The adjoint takes
// the same steps backwards.
#pragma once
#include "hadamard/signed.h"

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

// Each thread takes whole points, and keeps them in its cache from the first step to the last.
template <class T, bool Adjoint>
void rotate_in_cache(const Rotation& a, const Matrix& x, const Matrix& out) {
  const T scale = 1 / __builtin_sqrt(double(a.window));
  for_each_point<T>(x, false, [&](i64 row, T* point) {
    T* const tile = scratch<T>(Use::tile, tile_storage<T>(a.window));
    // The first two transforms prefetch the next point, and the following two this one's result.
    i64 done = 0;
    const auto transform = [&](i64 start, const std::uint8_t* signs) {
      SubtilePrefetcher prefetcher = done < 2   ? SubtilePrefetcher::over<T>(x, row + 1, start, a.window)
                                     : done < 4 ? SubtilePrefetcher::over<T>(out, row, start, a.window)
                                                : SubtilePrefetcher{point, 0};
      transform_blocks<!Adjoint>(point + start, 1, a.window, signs, scale, {point + start, 0}, tile, prefetcher);
      if (Adjoint) flip_in_place(point + start, a.window, signs);
      ++done;
    };
    for_each_step<Adjoint>(a, transform, [&] { mix_ends(a, point, 0, a.n - a.window); });
    store_row(point, out, row, 0, a.n);
  });
}

// All threads share each step of one point, in place in `out`.
template <class T, bool Adjoint>
void rotate_in_memory(const Rotation& a, const Matrix& x, const Matrix& out) {
  const T scale = 1 / __builtin_sqrt(double(a.window));
  for (i64 row = 0; row < x.rows; ++row) {
    T* const point = pointer<T>(out, row, 0);
    copy_long_point(x, row, point);
    const auto transform = [&](i64 start, const std::uint8_t* signs) {
      transform_long_blocks<!Adjoint>(point + start, 1, a.window, signs, scale);
      if (Adjoint) flip_long_point(point + start, a.window, signs);
    };
    const auto mix = [&] {
      in_stretches<T>(a.n - a.window, [&](i64 first, i64 last) { mix_ends(a, point, first, last); });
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
