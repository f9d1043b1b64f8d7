// The first and the last butterfly stage of a Hadamard transform of bytes, which is computed in 16-bit integers.
#pragma once
#include "simd/signs.h"

namespace fastjl::TARGET {

using Shorts = Vec<std::int16_t>;
using Ints = Vec<std::int32_t>;

#if defined(__AVX2__)
using Bytes = Vec<std::int8_t>;

// A vector of bytes from packed signs: 1 for a clear bit, and -1 for a set one.
INLINE Bytes signed_ones(const std::uint8_t* bits) {
#if defined(__AVX512F__)
  return Bytes(_mm512_mask_blend_epi8(load_mask<__mmask64>(bits), _mm512_set1_epi8(1), _mm512_set1_epi8(-1)));
#else
  constexpr u64 each_byte = 0x0101010101010101;
  const auto byte_numbers = __m256i(Vec<u64>{0, each_byte, 2 * each_byte, 3 * each_byte});
  const auto spread = Bytes(_mm256_shuffle_epi8(_mm256_set1_epi32(read_as<int>(bits)), byte_numbers));
  const auto lane_bits = Bytes(Vec<u64>{} + 0x8040201008040201);
  return Bytes((spread & lane_bits) == lane_bits) | 1;
#endif
}

// Multiplies lane by lane, and adds each pair of neighbouring products in 16 bits.
INLINE Shorts add_products(Vec<std::uint8_t> sizes, Bytes factors) {
#if defined(__AVX512F__)
  return Shorts(_mm512_maddubs_epi16(__m512i(sizes), __m512i(factors)));
#else
  return Shorts(_mm256_maddubs_epi16(__m256i(sizes), __m256i(factors)));
#endif
}

// Multiplies bytes by `factors` of 1 or -1, and does the stage between neighbours. Signed bytes move their sign into
// the factor, because the instruction takes unsigned ones.
template <class Byte>
INLINE void flip_and_pair(Vec<std::uint8_t> sizes, Bytes factors, Shorts& sums, Shorts& differences) {
  if constexpr (std::is_signed_v<Byte>) {
    const auto is_negative = Bytes(sizes) < 0;
    factors = is_negative ? -factors : factors, sizes = is_negative ? -sizes : sizes;
  }
  sums = add_products(sizes, factors);
  differences = add_products(sizes, Bytes(Vec<std::uint16_t>(factors) ^ 0xfe00));  // negates each second factor
}
#endif

// flip_and_pair for a vector of bytes in memory and their packed signs.
template <class Byte>
INLINE void first_stage(const Byte* from, const std::uint8_t* signs, Shorts& sums, Shorts& differences) {
#if defined(__AVX2__)
  flip_and_pair<Byte>(read_as<Vec<std::uint8_t>>(from), signed_ones(signs), sums, differences);
#else
  using Pairs = std::conditional_t<std::is_signed_v<Byte>, Shorts, Vec<std::uint16_t>>;
  const auto pairs = read_as<Vec<std::uint16_t>>(from);
  Shorts halves[2] = {Shorts(Pairs(pairs << 8) >> 8), Shorts(Pairs(pairs) >> 8)};
  UNROLL
  for (int k = 0; k < 2; ++k) {
    Shorts lane_bits{};
    UNROLL
    for (int i = 0; i < lanes<std::int16_t>; ++i) lane_bits[i] = std::int16_t(1 << (2 * i + k));
    const Shorts is_negated = (read_as<std::int16_t>(signs) & lane_bits) == lane_bits;
    halves[k] = (halves[k] ^ is_negated) - is_negated;
  }
  sums = halves[0] + halves[1], differences = halves[0] - halves[1];
#endif
}

// first_stage for 32 bytes whose stages inside a vector of eight floats are deferred. It first brings the four bytes
// with the same index modulo 8 together in one 32-bit lane. It then does the stage of bit 3, which leaves bit 4 to
// choose between neighbouring 16-bit numbers.
#if defined(__AVX2__) && !defined(__AVX512F__)
template <class Byte>
INLINE void first_stage_by_lane(const Byte* from, const std::uint8_t* signs, Shorts& sums, Shorts& differences) {
  const Ints sorted = shuffle<0, 2, 4, 6, 1, 3, 5, 7>(in_order(read_as<Ints>(from)), Ints{});
  const Ints byte_sources = Ints{0, 1, 2, 3, 0, 1, 2, 3} * 0x01010101 + 0x0c080400;
  const auto by_lane = Vec<std::uint8_t>(_mm256_shuffle_epi8(__m256i(sorted), __m256i(byte_sources)));
  const auto lane_bits = Bytes(Vec<std::uint32_t>{1, 2, 4, 8, 16, 32, 64, 128} * 0x01010101);
  const auto all_signs = Bytes(Ints{} + read_as<std::int32_t>(signs));
  flip_and_pair<Byte>(by_lane, Bytes((all_signs & lane_bits) == lane_bits) | 1, sums, differences);
}
#else
template <class Byte>
void first_stage_by_lane(const Byte*, const std::uint8_t*, Shorts&, Shorts&);  // only AVX2 defers its lane stages
#endif

// Widens to floats while doing one more stage: the first of each two neighbours, plus `Sign` times the second.
template <int Sign>
INLINE Vec<float> combine_neighbours(Shorts v) {
  [[maybe_unused]] const Ints factors = Ints{} + (Sign * 65536 + 1);
#if defined(__AVX512F__)
  const auto sums = Ints(_mm512_madd_epi16(__m512i(v), __m512i(factors)));
#elif defined(__AVX2__)
  const auto sums = Ints(_mm256_madd_epi16(__m256i(v), __m256i(factors)));
#else
  const Ints sums = (Ints(Vec<std::uint32_t>(v) << 16) >> 16) + Sign * (Ints(v) >> 16);
#endif
  return __builtin_convertvector(sums, Vec<float>);
}

}  // namespace fastjl::TARGET
