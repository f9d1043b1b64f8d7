// The lowest levels of a Hadamard transform of bytes, in 16-bit integers: twice the lanes of floats.
// Seven levels of 8-bit numbers cannot overflow, so the results are exactly those of floats.
#pragma once
#include "hadamard/butterflies.h"

namespace fastjl::TARGET {

using Shorts = Vec<std::int16_t>;
using Ints = Vec<std::int32_t>;

#if defined(__AVX2__)
using Bytes = Vec<std::int8_t>;

// A vector of 1 for each bit 0, and -1 for each bit 1.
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

// Each two neighbouring products, added in 16 bits.
INLINE Shorts add_products(Vec<std::uint8_t> sizes, Bytes factors) {
#if defined(__AVX512F__)
  return Shorts(_mm512_maddubs_epi16(__m512i(sizes), __m512i(factors)));
#else
  return Shorts(_mm256_maddubs_epi16(__m256i(sizes), __m256i(factors)));
#endif
}

// Multiplies bytes by factors of 1 and -1, and gives the sums and differences of each two neighbours.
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

// As flip_and_pair, for a vector of bytes in memory and their packed signs.
template <class Byte>
INLINE void first_level(const Byte* from, const std::uint8_t* signs, Shorts& sums, Shorts& differences) {
#if defined(__AVX2__)
  flip_and_pair<Byte>(read_as<Vec<std::uint8_t>>(from), signed_ones(signs), sums, differences);
#else
  using Pairs = std::conditional_t<std::is_signed_v<Byte>, Shorts, Vec<std::uint16_t>>;
  const auto pairs = read_as<Vec<std::uint16_t>>(from);
  Shorts halves[2] = {Shorts(Pairs(pairs << 8) >> 8), Shorts(Pairs(pairs) >> 8)};
  UNROLL for (int k = 0; k < 2; ++k) {
    Shorts lane_bits{};
    UNROLL for (int i = 0; i < lanes<std::int16_t>; ++i) lane_bits[i] = std::int16_t(1 << (2 * i + k));
    const Shorts is_negated = (read_as<std::int16_t>(signs) & lane_bits) == lane_bits;
    halves[k] = (halves[k] ^ is_negated) - is_negated;
  }
  sums = halves[0] + halves[1], differences = halves[0] - halves[1];
#endif
}

// Merges a and b like two halves of a deck of cards, within each 16 bytes. So the choice between
// them becomes the lowest bit of the lane number, and the highest bit there becomes that choice.
template <int... I>
INLINE void riffle(Shorts& a, Shorts& b, std::integer_sequence<int, I...>) {
  constexpr int W = sizeof...(I);
  const Shorts low = shuffle<(I / 8 * 8 + I % 8 / 2 + I % 2 * W)...>(a, b);
  b = shuffle<(I / 8 * 8 + I % 8 / 2 + 4 + I % 2 * W)...>(a, b);
  a = low;
}

// The opposite, for lanes of 32 bits: a gets the even ones and b the odd ones.
template <int... I>
INLINE void deal(Shorts& a, Shorts& b, std::integer_sequence<int, I...>) {
  constexpr int W = sizeof...(I);
  const auto first = Vec<float>(a), second = Vec<float>(b);  // only floats have an instruction for it
  a = Shorts(shuffle<(I / 4 * 4 + I % 2 * 2 + I % 4 / 2 * W)...>(first, second));
  b = Shorts(shuffle<(I / 4 * 4 + I % 2 * 2 + 1 + I % 4 / 2 * W)...>(first, second));
}

// Trades each bit of the lane number from `Bit` up for the lower bit of v's index, and does its level.
// It then becomes the higher bit of that index.
template <int Bit>
INLINE void upper_lane_levels(Shorts* v) {
  if constexpr (Bit < lanes<float>) {
  UNROLL for (int i = 0; i < 4; i += 2) {
      Ints a = Ints(v[i]), b = Ints(v[i + 1]);
      exchange<Bit>(a, b, Lanes<Ints>{});
      v[i] = Shorts(a), v[i + 1] = Shorts(b);
      butterflies<2>(v + i);
    }
    std::swap(v[1], v[2]);
    upper_lane_levels<2 * Bit>(v);
  }
}

// Transforms each of two vectors of 4 W bytes, for W lanes of floats. Lane i of v[k] then holds the
// results k W + i of both, side by side in its 32 bits.
//
// A level is done while its bit of a number's place chooses between vectors. The comments say which
// bits make up v's index.
template <class Byte>
INLINE void transform_two_vectors(const Byte* from, const std::uint8_t* signs, Shorts* v) {
  first_level(from, signs, v[0], v[1]);
  first_level(from + vector_bytes, signs + vector_bytes / 8, v[2], v[3]);
  UNROLL for (int i = 0; i < 2; ++i) {  // bits 0 and 3
    Shorts pair[2] = {v[i], v[i + 2]};
    riffle(pair[0], pair[1], Lanes<Shorts>{});
    butterflies<2>(pair);
    v[i] = pair[0], v[i + 2] = pair[1];
  }
  UNROLL for (int bit = 1; bit <= 2; ++bit) {  // bits 1 and 3, then 2 and 3
    UNROLL for (int i = 0; i < 4; i += 2) {
      deal(v[i], v[i + 1], Lanes<Ints>{});
      butterflies<2>(v + i);
    }
  }
  upper_lane_levels<4>(v);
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

constexpr int byte_pass_length = 4 * vector_bytes;  // of the transforms that it finishes

// As neighbour_pass, for a whole strip of bytes and their packed signs.
template <class Byte>
INLINE void byte_pass(const Byte* from, const std::uint8_t* signs, float* to, StripAhead ahead) {
  constexpr int W = lanes<float>, length = byte_pass_length;
  static_assert(length <= 2 * 128, "all levels but the last must fit 16 bits");
  ahead.pace = 64;  // all of the next strip is fetched here, a whole line at a step
  for (i64 first = 0; first < strip_length<float>; first += length, from += length, signs += length / 8) {
    Shorts halves[2][4];
    UNROLL for (int h = 0; h < 2; ++h) transform_two_vectors(from + h * length / 2, signs + h * length / 16, halves[h]);
    ahead.step<length>();
    UNROLL for (int k = 0; k < 4; ++k) {
      Shorts pair[2] = {halves[0][k], halves[1][k]};
      butterflies<2>(pair);
      UNROLL for (int h = 0; h < 2; ++h) {
        store(to + first + (8 * h + k) * W, combine_neighbours<1>(pair[h]));
        store(to + first + (8 * h + k + 4) * W, combine_neighbours<-1>(pair[h]));
      }
    }
  }
}

}  // namespace fastjl::TARGET
