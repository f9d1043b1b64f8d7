// Power-of-two FFTs in place, one in each SIMD lane: Z[k] = sum over l of z[l] exp(-2 pi i k l / length).
//
// A point is stored as a vector of real components followed by a vector of imaginary ones. The forward transform uses
// decimation in frequency, and leaves its bins in bit-reversed order. The inverse takes them in that order.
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
  constexpr int stages = log2_of(Radix);
  UNROLL
  for (int stage = 0; stage < stages; ++stage) {
    const int half = Inverse ? 1 << stage : Radix / 2 >> stage;
    UNROLL
    for (int i = 0; i < Radix; ++i) {
      if (i & half) continue;
      const int eighths = i % half * 4 / half;
      const Complex<T> a = v[i], b = Inverse ? rotated<true>(v[i + half], eighths) : v[i + half];
      v[i] = a + b;
      v[i + half] = Inverse ? a - b : rotated<false>(a - b, eighths);
    }
  }
}

// One radix-`Radix` pass over `points` points, which form consecutive transforms of `length` points each. roots[k *
// root_step] is exp(-2 pi i k / length), as a pair of numbers. read(i, j, at) returns input i of butterfly j, whose
// result will be stored at `at`.
template <int Radix, bool Inverse, bool Twiddled, class T, class AnyPrefetcher, class Read>
INLINE void fft_pass_from(const Read& read, T* data, i64 points, i64 length, const T* roots, i64 root_step,
                          AnyPrefetcher& shared_prefetcher) {
  constexpr int point = 2 * lanes<T>;
  constexpr int bit_reversed[8] = {0, 4, 2, 6, 1, 5, 3, 7};
  const i64 spacing = Twiddled ? length / Radix : 1;
  AnyPrefetcher prefetcher = shared_prefetcher;
  for (i64 first = 0; first < points; first += spacing * Radix)
    for (i64 j = 0; j < spacing; ++j) {
      T* const at = data + (first + j) * point;
      const auto root = [&](int i) { return roots + 2 * j * root_step * (bit_reversed[i] * Radix / 8); };
      Complex<T> v[Radix];
      UNROLL
      for (int i = 0; i < Radix; ++i) {
        v[i] = read(i, j, at + i * spacing * point);
        if (Inverse && Twiddled && i) v[i] = v[i].times_conjugate(root(i)[0], root(i)[1]);
      }
      prefetcher.template step<Radix * vector_bytes / 128 * 64>();
      small_fft<Radix, Inverse>(v);
      UNROLL
      for (int i = 0; i < Radix; ++i) {
        if (!Inverse && Twiddled && i) v[i] = v[i].times(root(i)[0], root(i)[1]);
        v[i].put(at + i * spacing * point);
      }
    }
  shared_prefetcher = prefetcher;
}

template <int Radix, bool Inverse, bool Twiddled, class T, class AnyPrefetcher>
void fft_pass(T* data, i64 points, i64 length, const T* roots, i64 root_step, AnyPrefetcher& prefetcher) {
  const auto in_place = [](int, i64, const T* at) __attribute__((always_inline)) { return Complex<T>::at(at); };
  fft_pass_from<Radix, Inverse, Twiddled>(in_place, data, points, length, roots, root_step, prefetcher);
}

constexpr int wide_radix = radix_stages > 3 ? 8 : 4;  // the largest that fits the registers

// Transforms each `length` consecutive points. It works depth first, finishing a chunk that fits L1 before the next.
template <bool Inverse, class T, class AnyPrefetcher>
void fft(T* data, i64 points, i64 length, const T* roots, i64 root_step, AnyPrefetcher& prefetcher) {
  constexpr i64 cached_points = subtile_bytes / (2 * vector_bytes);
  if (points > max(length, cached_points)) {
    const i64 chunk = max(length, cached_points);
    for (i64 first = 0; first < points; first += chunk)
      fft<Inverse>(data + first * 2 * lanes<T>, min(chunk, points - first), length, roots, root_step, prefetcher);
    return;
  }
  if (length == 1) return;
  if (length == 2) return fft_pass<2, Inverse, false>(data, points, length, roots, root_step, prefetcher);
  if (length == 4) return fft_pass<4, Inverse, false>(data, points, length, roots, root_step, prefetcher);
  if (length == 8) return fft_pass<8, Inverse, false>(data, points, length, roots, root_step, prefetcher);
  const int radix = length == 16 ? 4 : wide_radix;
  const auto pass =
      radix == 4 ? fft_pass<4, Inverse, true, T, AnyPrefetcher> : fft_pass<wide_radix, Inverse, true, T, AnyPrefetcher>;
  if (!Inverse) pass(data, points, length, roots, root_step, prefetcher);
  fft<Inverse>(data, points, length / radix, roots, root_step * radix, prefetcher);
  if (Inverse) pass(data, points, length, roots, root_step, prefetcher);
}

}  // namespace fastjl::TARGET
