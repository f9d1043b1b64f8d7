// The sign flip and Hadamard transform of a whole strip of 8-bit or 16-bit numbers, which are
// widened to floats as they are read.
#pragma once
#include "hadamard/deferred_bytes.h"

namespace fastjl::TARGET {

// Vectors i and i + 1 of 16-bit numbers.
template <class From>
INLINE void widen_and_flip(const From* from, const std::uint8_t* signs, i64 i, Vec<float>& a, Vec<float>& b) {
  constexpr int W = lanes<float>;
#if defined(__AVX512F__)
  if constexpr (std::is_same_v<From, Bfloat>) {  // they share the load, the flip and a permutation
    const __m512i both = read_as<__m512i>(from + i * W);
    const __m512i flipped =
        _mm512_mask_add_epi16(both, load_mask<__mmask32>(signs + 2 * i), both, _mm512_set1_epi16(-0x8000));
    const auto spread = __m512i(shuffle<0, 4, 1, 5, 2, 6, 3, 7>(Vec<u64>(flipped), Vec<u64>{}));
    a = Vec<float>(_mm512_unpacklo_epi16(__m512i{}, spread)), b = Vec<float>(_mm512_unpackhi_epi16(__m512i{}, spread));
    return;
  }
#endif
  a = flip<float>(load_widened<From>(from + i * W), signs, i);
  b = flip<float>(load_widened<From>(from + (i + 1) * W), signs, i + 1);
}

template <class From, bool MixesLanes>
void narrow_strip(const char* input, const std::uint8_t* signs, float* work, StripAhead& shared_ahead) {
  const From* const from = reinterpret_cast<const From*>(input);
  StripAhead ahead = shared_ahead;
  if constexpr (sizeof(From) == 1) {
    NoReadAhead none;
    byte_pass(from, signs, work, ahead);
    finish_whole_strip<byte_pass_length>(work, work, none);
  } else {
    const auto read = [=](i64 i, Vec<float>& a, Vec<float>& b)
                          __attribute__((always_inline)) { widen_and_flip(from, signs, i, a, b); };
    const auto write = [=](i64 i, Vec<float> v) { store(work + i * lanes<float>, v); };
    neighbour_pass<float, MixesLanes>(strip_length<float>, ahead, read, write);
    finish_whole_strip<neighbour_length<float>>(work, work, ahead);
  }
  shared_ahead = ahead;
}

template <class T>
using NarrowStrip = void (*)(const char* input, const std::uint8_t* signs, T* work, StripAhead&);

// Null where x has to be converted first.
template <class T, bool MixesLanes>
NarrowStrip<T> narrow_strip_for([[maybe_unused]] const Matrix& x) {
  if constexpr (sizeof(T) == 4 && MixesLanes) {
    if (is_direct<std::uint8_t>(x)) return narrow_strip<std::uint8_t, true>;
    if (is_direct<std::int8_t>(x)) return narrow_strip<std::int8_t, true>;
  }
#if defined(__AVX2__) && !defined(__AVX512F__)
  if constexpr (sizeof(T) == 4 && !MixesLanes) {
    if (is_direct<std::uint8_t>(x)) return unmixed_byte_strip<std::uint8_t>;
    if (is_direct<std::int8_t>(x)) return unmixed_byte_strip<std::int8_t>;
  }
#endif
  if constexpr (sizeof(T) == 4 && widens_quickly) {
    if (is_direct<Half>(x)) return narrow_strip<Half, MixesLanes>;
    if (is_direct<Bfloat>(x)) return narrow_strip<Bfloat, MixesLanes>;
  }
  return nullptr;
}

}  // namespace fastjl::TARGET
