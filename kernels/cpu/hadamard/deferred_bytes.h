// The sign flip and Hadamard transform of a subtile of 4096 bytes, when the three stages inside a vector of eight
// floats are deferred to the kept rows. Of the nine stages that remain, seven are done in 16-bit integers.
//
// The comments name stages by the bit of a byte's index in the subtile. Bits 0 to 2 are its lane, and are left out.
#pragma once
#include "hadamard/byte_butterflies.h"

namespace fastjl::TARGET {

template <class Byte>
void deferred_byte_subtile(const char* input, const std::uint8_t* signs, float* work,
                           SubtilePrefetcher& shared_prefetcher) {
  constexpr int length = subtile_length<float>, W = lanes<float>, pairs = 2 * W;
  static_assert(sizeof(Byte) * length == 1 << 12 && sizeof(Byte) * W == 8, "the passes below name their bits");
  const Byte* const from = reinterpret_cast<const Byte*>(input);
  alignas(64) std::int16_t shorts[length];

  SubtilePrefetcher prefetcher = shared_prefetcher;
  prefetcher.pace = 64;  // this pass prefetches the whole next subtile, a cache line at a time
  for (i64 first = 0; first < length; first += 128) {  // bits 3, 5 and 6
    Shorts v[2][4];
    UNROLL
    for (int i = 0; i < 4; ++i) first_stage_by_lane(from + first + 32 * i, signs + first / 8 + 4 * i, v[0][i], v[1][i]);
    prefetcher.step<128>();
    UNROLL
    for (int bit3 = 0; bit3 < 2; ++bit3) {
      butterflies<4>(v[bit3]);
      UNROLL
      for (int i = 0; i < 4; ++i) store(shorts + first + 32 * i + pairs * bit3, v[bit3][i]);
    }
  }

  NoPrefetcher none;
  const Rows<std::int16_t> rows{shorts, 128};
  column_pass<8>(rows, rows, log2_of(length / 128), 0, 128, none);  // bits 7 to 9

  constexpr int quarter = length / 4;
  for (i64 first = 0; first < quarter; first += 32) {  // bit 10, bit 4 as the numbers widen, and bit 11
    UNROLL
    for (int bit3 = 0; bit3 < 2; ++bit3) {
      Shorts v[4];
      UNROLL
      for (int i = 0; i < 4; ++i) v[i] = load(shorts + first + pairs * bit3 + i * quarter);
      butterflies<2>(v), butterflies<2>(v + 2);
      UNROLL
      for (int bit10 = 0; bit10 < 2; ++bit10) {
        Vec<float> wide[2][2] = {{combine_neighbours<1>(v[bit10]), combine_neighbours<1>(v[bit10 + 2])},
                                 {combine_neighbours<-1>(v[bit10]), combine_neighbours<-1>(v[bit10 + 2])}};
        UNROLL
        for (int bit4 = 0; bit4 < 2; ++bit4) {
          float* const to = work + first + W * bit3 + 2 * W * bit4 + quarter * bit10;
          butterflies<2>(wide[bit4]);
          store(to, wide[bit4][0]), store(to + 2 * quarter, wide[bit4][1]);
        }
      }
    }
  }
}

}  // namespace fastjl::TARGET
