// A strip of bytes whose lanes are left to the kept rows. With no level inside a vector of floats
// to do, all but two of its nine levels fit 16-bit integers.
//
// The comments number the bits of a byte's place in the strip. Bits 0 to 2 are its lane.
#pragma once
#include "hadamard/byte_butterflies.h"

namespace fastjl::TARGET {

#if defined(__AVX2__) && !defined(__AVX512F__)
// Takes 32 bytes, and brings the four of each lane together in that lane's 32 bits. Bit 3 is then
// done between neighbouring bytes, which leaves bit 4 to choose between neighbouring 16-bit numbers.
template <class Byte>
INLINE void first_level_by_lane(const Byte* from, const std::uint8_t* signs, Shorts& sums, Shorts& differences) {
  const Ints sorted = shuffle<0, 2, 4, 6, 1, 3, 5, 7>(in_order(read_as<Ints>(from)), Ints{});
  const Ints byte_sources = Ints{0, 1, 2, 3, 0, 1, 2, 3} * 0x01010101 + 0x0c080400;
  const auto by_lane = Vec<std::uint8_t>(_mm256_shuffle_epi8(__m256i(sorted), __m256i(byte_sources)));
  const auto lane_bits = Bytes(Vec<std::uint32_t>{1, 2, 4, 8, 16, 32, 64, 128} * 0x01010101);
  const auto all_signs = Bytes(Ints{} + read_as<std::int32_t>(signs));
  flip_and_pair<Byte>(by_lane, Bytes((all_signs & lane_bits) == lane_bits) | 1, sums, differences);
}

template <class Byte>
void unmixed_byte_strip(const char* input, const std::uint8_t* signs, float* work, StripAhead& shared_ahead) {
  constexpr int length = strip_length<float>, W = lanes<float>, pairs = 2 * W;
  static_assert(length == 1 << 12 && radix_levels == 3, "the passes below name their bits");
  const Byte* const from = reinterpret_cast<const Byte*>(input);
  alignas(64) std::int16_t shorts[length];

  StripAhead ahead = shared_ahead;
  ahead.pace = 64;                                     // all of the next strip is fetched here, a whole line at a step
  for (i64 first = 0; first < length; first += 128) {  // bits 3, 5 and 6
    Shorts v[2][4];
  UNROLL for (int i = 0; i < 4; ++i) first_level_by_lane(from + first + 32 * i, signs + first / 8 + 4 * i, v[0][i], v[1][i]);
    ahead.step<128>();
    UNROLL for (int bit3 = 0; bit3 < 2; ++bit3) {
      butterflies<4>(v[bit3]);
      UNROLL for (int i = 0; i < 4; ++i) store(shorts + first + 32 * i + pairs * bit3, v[bit3][i]);
    }
  }

  NoReadAhead none;
  const Rows<std::int16_t> rows{shorts, 128};
  column_pass<8>(rows, rows, log2_of(length / 128), 0, 128, none);  // bits 7 to 9

  constexpr int quarter = length / 4;
  for (i64 first = 0; first < quarter; first += 32) {  // bit 10, bit 4 as the numbers widen, and bit 11
    UNROLL for (int bit3 = 0; bit3 < 2; ++bit3) {
      Shorts v[4];
      UNROLL for (int i = 0; i < 4; ++i) v[i] = load(shorts + first + pairs * bit3 + i * quarter);
      butterflies<2>(v), butterflies<2>(v + 2);
      UNROLL for (int bit10 = 0; bit10 < 2; ++bit10) {
        Vec<float> wide[2][2] = {{combine_neighbours<1>(v[bit10]), combine_neighbours<1>(v[bit10 + 2])},
                                 {combine_neighbours<-1>(v[bit10]), combine_neighbours<-1>(v[bit10 + 2])}};
        UNROLL for (int bit4 = 0; bit4 < 2; ++bit4) {
          float* const to = work + first + W * bit3 + 2 * W * bit4 + quarter * bit10;
          butterflies<2>(wide[bit4]);
          store(to, wide[bit4][0]), store(to + 2 * quarter, wide[bit4][1]);
        }
      }
    }
  }
}
#endif

}  // namespace fastjl::TARGET
