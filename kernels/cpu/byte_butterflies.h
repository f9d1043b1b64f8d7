// The lowest levels of a Hadamard transform of bytes, in 16-bit integers: twice the lanes of floats.
// Seven levels of 8-bit numbers cannot overflow, so the results are exactly those of floats.
#pragma once
#include "butterflies.h"

namespace fastjl::TARGET {

using Shorts = Vec<std::int16_t>;
using Ints = Vec<std::int32_t>;

// A vector of bytes, negated where a bit is set in the index-th vector of a packed table.
template <class Byte>
INLINE Shorts load_flipped(const Byte* from, const std::uint8_t* table, i64 index) {
  constexpr int count = lanes<std::int16_t>;
  [[maybe_unused]] constexpr bool is_signed = std::is_signed_v<Byte>;
  from += index * count, table += index * count / 8;
#if defined(__AVX512F__)
  const auto bytes = read_as<__m256i>(from);
  const __m512i v = is_signed ? _mm512_cvtepi8_epi16(bytes) : _mm512_cvtepu8_epi16(bytes);
  return Shorts(_mm512_mask_sub_epi16(v, mask_of_32(table), __m512i{}, v));
#else
#if defined(__AVX2__)
  const auto bytes = read_as<__m128i>(from);
  const auto v = Shorts(is_signed ? _mm256_cvtepi8_epi16(bytes) : _mm256_cvtepu8_epi16(bytes));
#else
  typedef Byte Bytes __attribute__((vector_size(count)));
  const auto v = __builtin_convertvector(read_as<Bytes>(from), Shorts);
#endif
  Shorts lane_bits{};
  UNROLL for (int i = 0; i < count; ++i) lane_bits[i] = std::int16_t(1 << i);
  const Shorts is_negated = (read_as<std::int16_t>(table) & lane_bits) == lane_bits;
  return (v ^ is_negated) - is_negated;
#endif
}

// Merges a and b like two halves of a deck of cards, within each 16 bytes. So the choice between
// them becomes the lowest bit of the lane number, and the highest bit there becomes that choice.
template <class V, int... I>
INLINE void riffle(Shorts& a, Shorts& b, std::integer_sequence<int, I...>) {
  constexpr int W = sizeof...(I), group = W * 16 / vector_bytes;
  const V low = shuffle<(I / group * group + I % group / 2 + I % 2 * W)...>(V(a), V(b));
  b = Shorts(shuffle<(I / group * group + (I % group + group) / 2 + I % 2 * W)...>(V(a), V(b)));
  a = Shorts(low);
}

// Trades each bit of the lane number from `Bit` up for the choice between two vectors, and does its level.
template <int Bit>
INLINE void upper_lane_levels(Shorts* pair) {
  if constexpr (Bit < lanes<float>) {
    Ints a = Ints(pair[0]), b = Ints(pair[1]);
    exchange<Bit>(a, b, Lanes<Ints>{});
    pair[0] = Shorts(a), pair[1] = Shorts(b);
    butterflies<2>(pair);
    upper_lane_levels<2 * Bit>(pair);
  }
}

// Two vectors hold 4 W numbers, for W lanes of floats. This transforms each 2 W of them. Afterwards
// lane i of pair[k] holds the results k W + i of both, side by side in its 32 bits.
INLINE void pair_levels(Shorts* pair) {
  riffle<Shorts>(pair[0], pair[1], Lanes<Shorts>{});
  UNROLL for (int level = 0; level < 3; ++level) {
    riffle<Ints>(pair[0], pair[1], Lanes<Ints>{});
    butterflies<2>(pair);
  }
  upper_lane_levels<4>(pair);
}

// The first of each two neighbours, plus `Sign` times the second: one more level, as they widen.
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

// As neighbour_pass, for a whole strip of bytes and their packed signs.
template <class Byte>
INLINE i64 byte_pass(const Byte* from, const std::uint8_t* signs, float* to, StripAhead ahead) {
  constexpr int W = lanes<float>, pairs = 4, length = pairs * 4 * W;
  static_assert(length <= 2 * 128, "all levels but the last must fit 16 bits");
  ahead.pace = 64;  // all of the next strip is fetched here, a whole line at a step
  for (i64 first = 0; first < strip_length<float>; first += length) {
    Shorts halves[2][pairs];
    UNROLL for (int p = 0; p < pairs; ++p) {
      const i64 index = first / (2 * W) + 2 * p;
      Shorts pair[2] = {load_flipped(from, signs, index), load_flipped(from, signs, index + 1)};
      pair_levels(pair);
      halves[0][p] = pair[0], halves[1][p] = pair[1];
    }
    ahead.step<length>();
    UNROLL for (int k = 0; k < 2; ++k) {
      butterflies<pairs>(halves[k]);
      UNROLL for (int p = 0; p < pairs; ++p) {
        store(to + first + (4 * p + k) * W, combine_neighbours<1>(halves[k][p]));
        store(to + first + (4 * p + k + 2) * W, combine_neighbours<-1>(halves[k][p]));
      }
    }
  }
  return length;
}

}  // namespace fastjl::TARGET
