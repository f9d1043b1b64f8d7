// Loads of a vector from scattered positions.
#pragma once
#include "simd/simd.h"

namespace fastjl::TARGET {

// Lane i is base[index[i]]. Gather instructions are avoided: recent microcode makes them slower than this.
template <class T, class Index>
INLINE Vec<T> load_indexed(const T* base, const Index* index) {
  // Hide where the pointers came from, or the compiler adds an offset to every index.
  asm("" : "+r"(base), "+r"(index));
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == 4) {  // four short dependency chains, whose three masks stay in registers
    __m512 quarters[4];
    UNROLL
    for (int q = 0; q < 4; ++q) {
      quarters[q] = _mm512_set1_ps(base[index[4 * q]]);
      UNROLL
      for (int i = 1; i < 4; ++i)
        quarters[q] = _mm512_mask_broadcastss_ps(quarters[q], 0x1111 << i, _mm_load_ss(base + index[4 * q + i]));
    }
    return _mm512_mask_blend_ps(0xff00, _mm512_mask_blend_ps(0xf0f0, quarters[0], quarters[1]),
                                _mm512_mask_blend_ps(0xf0f0, quarters[2], quarters[3]));
  }
#endif
  Vec<T> v{};
  UNROLL
  for (int i = 0; i < lanes<T>; ++i) v[i] = base[index[i]];
  return v;
}

// `pick` is load_indexed for indices that lie close together. If `pick_vectors` is positive they must lie within that
// many vectors, and permutes select them.
constexpr int pick_vectors = vector_bytes == 64 ? 4 : 0;

template <class T>
INLINE Vec<T> pick(const T* base, const std::int32_t* index) {
#if defined(__AVX512F__)
  constexpr int W = lanes<T>;
  using Indices = decltype(Vec<T>{} < Vec<T>{});
  Indices at;
  if constexpr (sizeof(T) == 4) at = read_as<Indices>(index);
  else at = Indices(_mm512_maskz_cvtepi32_epi64(0xff, read_as<__m256i>(index)));
  const auto from = [&](const T* pair) -> Vec<T> {
    if constexpr (sizeof(T) == 4) return _mm512_permutex2var_ps(load(pair), __m512i(at), load(pair + W));
    else return _mm512_permutex2var_pd(load(pair), __m512i(at), load(pair + W));
  };
  return at < 2 * W ? from(base) : from(base + 2 * W);
#else
  return load_indexed(base, index);
#endif
}

}  // namespace fastjl::TARGET
