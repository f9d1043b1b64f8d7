// Conversions from float16 and bfloat16 to float32.
#pragma once
#include "simd/simd.h"

namespace fastjl::TARGET {

struct Half {
  std::uint16_t bits;
  // This has no branch, so that loops over it vectorise, and it never makes a denormal float, which would be slow.
  INLINE operator float() const {
    const std::uint32_t shifted = (bits & 0x7fffu) << 13, exponent = shifted & 0x0f800000u;
    const std::uint32_t special = -std::uint32_t(exponent == 0x0f800000u), tiny = -std::uint32_t(exponent == 0);
    const std::uint32_t wide = shifted + (112u << 23) + (special & 112u << 23) + (tiny & 1u << 23);
    const std::uint32_t implied_one = tiny & 113u << 23;
    const float magnitude = read_as<float>(&wide) - read_as<float>(&implied_one);
    const std::uint32_t result = read_as<std::uint32_t>(&magnitude) | std::uint32_t(bits & 0x8000u) << 16;
    return read_as<float>(&result);
  }
};

struct Bfloat {
  std::uint16_t bits;
  INLINE operator float() const {
    const std::uint32_t wide = std::uint32_t(bits) << 16;
    return read_as<float>(&wide);
  }
};

// A vector of floats from 16-bit numbers.
template <class From>
INLINE Vec<float> load_widened(const void* from) {
  constexpr bool is_half = std::is_same_v<From, Half>;
#if defined(__AVX512F__)
  const auto bits = read_as<__m256i>(from);
  if constexpr (is_half) return _mm512_maskz_cvtph_ps(0xffff, bits);
  else return Vec<float>(Vec<std::uint32_t>(_mm512_maskz_cvtepu16_epi32(0xffff, bits)) << 16);
#elif defined(__AVX2__)  // given portable code, GCC would widen the two halves separately
  const auto bits = read_as<__m128i>(from);
  if constexpr (is_half) return _mm256_cvtph_ps(bits);
  else return Vec<float>(Vec<std::uint32_t>(_mm256_cvtepu16_epi32(bits)) << 16);
#else
  static_assert(!is_half, "see widens_quickly");
  typedef std::uint16_t Narrow __attribute__((vector_size(vector_bytes / 2)));
  return Vec<float>(__builtin_convertvector(read_as<Narrow>(from), Vec<std::uint32_t>) << 16);
#endif
}

// A vector of T, from numbers of type T or from 16-bit floats.
template <class T, class From>
INLINE Vec<T> load_as(const From* from) {
  if constexpr (std::is_same_v<From, T>) return load(from);
  else return load_widened<From>(from);
}

}  // namespace fastjl::TARGET
