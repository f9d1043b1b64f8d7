// In-place power-of-two FFTs, one per lane. A point is a vector of real parts, then one of
// imaginary parts. The forward transform leaves bit-reversed order and the inverse takes it.
#pragma once
#include "simd/simd.h"

namespace fastjl::TARGET {

template <class T>
struct Complex {
  Vec<T> re, im;

  static INLINE Complex at(const T* point) { return {load(point), load(point + lanes<T>)}; }
  INLINE void put(T* point) const {
    store(point, re);
    store(point + lanes<T>, im);
  }
  INLINE Complex operator+(const Complex& b) const { return {re + b.re, im + b.im}; }
  INLINE Complex operator-(const Complex& b) const { return {re - b.re, im - b.im}; }
  template <class S>
  INLINE Complex times(S b_re, S b_im) const {
    return {re * b_re - im * b_im, re * b_im + im * b_re};
  }
  template <class S>
  INLINE Complex times_conjugate(S b_re, S b_im) const {
    return {re * b_re + im * b_im, im * b_re - re * b_im};
  }
};

// v times exp(-2 pi i eighths / 8), or its conjugate for the inverse.
template <bool Inverse, class T>
INLINE Complex<T> rotated(const Complex<T>& v, int eighths) {
  constexpr T h = T(0.7071067811865476);
  if (eighths == 0) return v;
  if (eighths == 2) return Inverse ? Complex<T>{-v.im, v.re} : Complex<T>{v.im, -v.re};
  const Vec<T> sum = v.re + v.im, difference = v.im - v.re;
  if (eighths == 1) return Inverse ? Complex<T>{difference * -h, sum * h} : Complex<T>{sum * h, difference * h};
  return Inverse ? Complex<T>{sum * -h, difference * -h} : Complex<T>{difference * h, sum * -h};
}

template <int Radix, bool Inverse, class T>
INLINE void small_fft(Complex<T>* v) {
  constexpr int levels = log2_of(Radix);
  UNROLL for (int level = 0; level < levels; ++level) {
    const int half = Inverse ? 1 << level : Radix / 2 >> level;
    UNROLL for (int i = 0; i < Radix; ++i) {
      if (i & half) continue;
      const int eighths = i % half * 4 / half;
      const Complex<T> a = v[i], b = Inverse ? rotated<true>(v[i + half], eighths) : v[i + half];
      v[i] = a + b;
      v[i + half] = Inverse ? a - b : rotated<false>(a - b, eighths);
    }
  }
}

// One pass over `points` points that make up transforms of `length`.
// roots[k * root_step] is exp(-2 pi i k / length), as a pair of numbers.
// read(i, j, at) gives point j of the i-th of `Radix` parts. Its result goes to `at`.
template <int Radix, bool Inverse, bool Twiddled, class T, class Ahead, class Read>
INLINE void fft_pass_from(const Read& read, T* data, i64 points, i64 length, const T* roots, i64 root_step, Ahead& shared_ahead) {
  constexpr int point = 2 * lanes<T>;
  constexpr int bit_reversed[8] = {0, 4, 2, 6, 1, 5, 3, 7};
  const i64 span = Twiddled ? length / Radix : 1;
  Ahead ahead = shared_ahead;
  for (i64 first = 0; first < points; first += span * Radix)
    for (i64 j = 0; j < span; ++j) {
      T* const at = data + (first + j) * point;
      const auto root = [&](int i) { return roots + 2 * j * root_step * (bit_reversed[i] * Radix / 8); };
      Complex<T> v[Radix];
      UNROLL for (int i = 0; i < Radix; ++i) {
        v[i] = read(i, j, at + i * span * point);
        if (Inverse && Twiddled && i) v[i] = v[i].times_conjugate(root(i)[0], root(i)[1]);
      }
      ahead.template step<Radix * vector_bytes / 128 * 64>();
      small_fft<Radix, Inverse>(v);
      UNROLL for (int i = 0; i < Radix; ++i) {
        if (!Inverse && Twiddled && i) v[i] = v[i].times(root(i)[0], root(i)[1]);
        v[i].put(at + i * span * point);
      }
    }
  shared_ahead = ahead;
}

template <int Radix, bool Inverse, bool Twiddled, class T, class Ahead>
void fft_pass(T* data, i64 points, i64 length, const T* roots, i64 root_step, Ahead& ahead) {
  const auto in_place = [](int, i64, const T* at) __attribute__((always_inline)) { return Complex<T>::at(at); };
  fft_pass_from<Radix, Inverse, Twiddled>(in_place, data, points, length, roots, root_step, ahead);
}

constexpr int wide_radix = radix_levels > 3 ? 8 : 4;  // what the registers hold

// Transforms every `length` consecutive points, finishing each part that fits L1 before the next.
template <bool Inverse, class T, class Ahead>
void fft(T* data, i64 points, i64 length, const T* roots, i64 root_step, Ahead& ahead) {
  constexpr i64 cached_points = strip_bytes / (2 * vector_bytes);
  if (points > max(length, cached_points)) {
    const i64 part = max(length, cached_points);
    for (i64 first = 0; first < points; first += part)
      fft<Inverse>(data + first * 2 * lanes<T>, min(part, points - first), length, roots, root_step, ahead);
    return;
  }
  if (length == 1) return;
  if (length == 2) return fft_pass<2, Inverse, false>(data, points, length, roots, root_step, ahead);
  if (length == 4) return fft_pass<4, Inverse, false>(data, points, length, roots, root_step, ahead);
  if (length == 8) return fft_pass<8, Inverse, false>(data, points, length, roots, root_step, ahead);
  const int radix = length == 16 ? 4 : wide_radix;
  const auto pass = radix == 4 ? fft_pass<4, Inverse, true, T, Ahead> : fft_pass<wide_radix, Inverse, true, T, Ahead>;
  if (!Inverse) pass(data, points, length, roots, root_step, ahead);
  fft<Inverse>(data, points, length / radix, roots, root_step * radix, ahead);
  if (Inverse) pass(data, points, length, roots, root_step, ahead);
}

}  // namespace fastjl::TARGET
