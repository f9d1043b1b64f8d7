// The sign flip and the lowest stages of a Hadamard transform of 8-bit input, in 16-bit integers. A vector holds twice
// as many of those as of floats. Seven stages on 8-bit numbers cannot overflow 16 bits, so the results are exactly
// those of floats.
//
// A stage inside a vector would need a shuffle for every butterfly. So these functions permute pairs of vectors until
// the stage's bit of the index selects the vector rather than the lane.
#pragma once
#include "hadamard/butterflies.h"
#include "simd/bytes.h"

namespace fastjl::TARGET {

// Interleaves the 16-bit lanes of a and b, within each 16 bytes. The bit that chose between a and b becomes the lowest
// bit of the lane number, and the highest bit of the lane number there now chooses between them.
template <int... I>
INLINE void interleave(Shorts& a, Shorts& b, std::integer_sequence<int, I...>) {
  constexpr int W = sizeof...(I);
  const Shorts low = shuffle<(I / 8 * 8 + I % 8 / 2 + I % 2 * W)...>(a, b);
  b = shuffle<(I / 8 * 8 + I % 8 / 2 + 4 + I % 2 * W)...>(a, b);
  a = low;
}

// De-interleaves 32-bit lanes, within each 16 bytes: a gets the even ones and b the odd ones.
template <int... I>
INLINE void deinterleave(Shorts& a, Shorts& b, std::integer_sequence<int, I...>) {
  constexpr int W = sizeof...(I);
  const auto first = Vec<float>(a), second = Vec<float>(b);  // only floats have such a shuffle
  a = Shorts(shuffle<(I / 4 * 4 + I % 2 * 2 + I % 4 / 2 * W)...>(first, second));
  b = Shorts(shuffle<(I / 4 * 4 + I % 2 * 2 + 1 + I % 4 / 2 * W)...>(first, second));
}

// Does the stage of each bit of the lane number, from `Bit` up. The bit is first exchanged with the lower bit of the
// index into v, and after its stage it moves to the higher one.
template <int Bit>
INLINE void upper_lane_stages(Shorts* v) {
  if constexpr (Bit < lanes<float>) {
    UNROLL
    for (int i = 0; i < 4; i += 2) {
      Ints a = Ints(v[i]), b = Ints(v[i + 1]);
      exchange<Bit>(a, b, Lanes<Ints>{});
      v[i] = Shorts(a), v[i + 1] = Shorts(b);
      butterflies<2>(v + i);
    }
    std::swap(v[1], v[2]);
    upper_lane_stages<2 * Bit>(v);
  }
}

// Transforms two vectors of bytes, each by itself. With W lanes of floats, each has 4 W bytes. Afterwards the 32-bit
// lane i of v[k] holds result k W + i of the first and of the second.
//
// The comments inside name the bits of a byte's index that make up the index into v at that point.
template <class Byte>
INLINE void transform_two_vectors(const Byte* from, const std::uint8_t* signs, Shorts* v) {
  first_stage(from, signs, v[0], v[1]);
  first_stage(from + vector_bytes, signs + vector_bytes / 8, v[2], v[3]);
  UNROLL
  for (int i = 0; i < 2; ++i) {  // bits 0 and 3
    Shorts pair[2] = {v[i], v[i + 2]};
    interleave(pair[0], pair[1], Lanes<Shorts>{});
    butterflies<2>(pair);
    v[i] = pair[0], v[i + 2] = pair[1];
  }
  UNROLL
  for (int bit = 1; bit <= 2; ++bit) {  // bits 1 and 3, then 2 and 3
    UNROLL
    for (int i = 0; i < 4; i += 2) {
      deinterleave(v[i], v[i + 1], Lanes<Ints>{});
      butterflies<2>(v + i);
    }
  }
  upper_lane_stages<4>(v);
}

constexpr int byte_pass_length = 4 * vector_bytes;  // byte_pass completes transforms of this length

// Takes the place of neighbour_pass for a full subtile of bytes, with their packed signs. It writes floats.
template <class Byte>
INLINE void byte_pass(const Byte* from, const std::uint8_t* signs, float* to, SubtilePrefetcher prefetcher) {
  constexpr int W = lanes<float>, length = byte_pass_length;
  static_assert(length <= 2 * 128, "all stages but the last must fit 16 bits");
  prefetcher.pace = 64;  // this pass prefetches the whole next subtile, a cache line at a time
  for (i64 first = 0; first < subtile_length<float>; first += length, from += length, signs += length / 8) {
    Shorts halves[2][4];
    UNROLL
    for (int h = 0; h < 2; ++h) transform_two_vectors(from + h * length / 2, signs + h * length / 16, halves[h]);
    prefetcher.step<length>();
    UNROLL
    for (int k = 0; k < 4; ++k) {
      Shorts pair[2] = {halves[0][k], halves[1][k]};
      butterflies<2>(pair);
      UNROLL
      for (int h = 0; h < 2; ++h) {
        store(to + first + (8 * h + k) * W, combine_neighbours<1>(pair[h]));
        store(to + first + (8 * h + k + 4) * W, combine_neighbours<-1>(pair[h]));
      }
    }
  }
}

}  // namespace fastjl::TARGET
