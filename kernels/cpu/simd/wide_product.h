// The 128-bit product of two 64-bit words, as its high and its low word: for scalars, and in each lane.
#pragma once
#include "simd/elementary.h"

namespace fastjl::TARGET {

INLINE void wide_product(u64 a, u64 b, u64& high, u64& low) {
  const auto product = static_cast<unsigned __int128>(a) * b;
  high = u64(product >> 64), low = u64(product);
}

#if defined(__AVX512F__)
// Built from four products of 32-bit halves.
INLINE void wide_product(u64 a, Words b, Words& high, Words& low) {
  const auto halves = [](u64 x, Words y) {
    return Words(_mm512_maskz_mul_epu32(0xff, _mm512_set1_epi64(x), __m512i(y)));
  };
  const Words lowest = halves(a, b), cross_term = halves(a >> 32, b) + (lowest >> 32);
  const Words middle = cross_term + halves(a, b >> 32);  // only this sum can overflow
  high = halves(a >> 32, b >> 32) + (middle >> 32);
  high = middle < cross_term ? high + (u64(1) << 32) : high;
  low = Words(_mm512_mask_shuffle_epi32(__m512i(lowest), 0xaaaa, __m512i(middle), _MM_PERM_CCAA));
}
#elif defined(__AVX2__)
// The same, arranged so that no sum overflows: AVX2 has no unsigned comparison to detect a carry with.
INLINE void wide_product(u64 a, Words b, Words& high, Words& low) {
  const auto halves = [](u64 x, Words y) { return Words(_mm256_mul_epu32(_mm256_set1_epi64x(x), __m256i(y))); };
  const auto upper_b = Words(_mm256_shuffle_epi32(__m256i(b), 0xf5));
  const Words lowest = halves(a, b), cross_term = halves(a >> 32, b) + (lowest >> 32);
  const Words middle = (cross_term & 0xffffffff) + halves(a, upper_b);
  high = halves(a >> 32, upper_b) + (cross_term >> 32) + (middle >> 32);
  low = Words(_mm256_blend_epi32(__m256i(lowest), _mm256_shuffle_epi32(__m256i(middle), 0xa0), 0xaa));
}
#else
INLINE void wide_product(u64 a, Words b, Words& high, Words& low) {
  for (int i = 0; i < lanes<u64>; ++i) high[i] = u64(static_cast<unsigned __int128>(a) * b[i] >> 64);
  low = a * b;
}
#endif

}  // namespace fastjl::TARGET
