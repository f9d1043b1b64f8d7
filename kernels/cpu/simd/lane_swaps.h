// xor_lanes for masks that are known only at run time.
#pragma once
#include "simd/simd.h"

namespace fastjl::TARGET {

// Four masks of one byte each. Lane i of swapped(v, k) is lane i ^ masks[k] of v. A mask must be under lanes<T>.
template <class T>
class LaneSwaps {
 public:
  static constexpr int count = 4;

  LaneSwaps() = default;

#if defined(__AVX2__)
  // The permutations are computed, because loads are scarcer here than arithmetic.
  INLINE explicit LaneSwaps(const std::uint8_t* masks) {
    const Sources masks_in_every_word = Sources{} + read_as<std::uint32_t>(masks);
    sources_ = index_in_every_byte(Lanes<Sources>{}) ^ (masks_in_every_word * words_per_lane);
  }

  INLINE Vec<T> swapped(Vec<T> v, int k) const {
    const Sources sources = sources_ >> 8 * k;  // a permute ignores the higher bytes
    asm("" : "+v"(v));  // keep the load apart: on AMD, a permute from memory takes twice as long
#if defined(__AVX512F__)
    return Vec<T>(_mm512_maskz_permutexvar_ps(0xffff, __m512i(sources), __m512(v)));
#else
    return Vec<T>(_mm256_permutevar8x32_ps(__m256(v), __m256i(sources)));
#endif
  }

 private:
  using Sources = Vec<std::uint32_t>;
  static constexpr int words_per_lane = sizeof(T) / 4;

  template <int... I>
  static INLINE Sources index_in_every_byte(std::integer_sequence<int, I...>) {
    return Sources{I...} * 0x01010101;
  }

  Sources sources_;  // byte k of each 32-bit word says which word mask k puts there
#else
  INLINE explicit LaneSwaps(const std::uint8_t* masks) : masks_(masks) {}

  template <int Bit = 1>
  INLINE Vec<T> swapped(Vec<T> v, int k) const {
    if constexpr (Bit == lanes<T>) {
      return v;
    } else {
      using Bits = decltype(v < v);
      const Bits is_swapped = Bits{} - int(masks_[k] / Bit % 2);
      const Bits changes = Bits(v) ^ Bits(xor_lanes<Bit>(v, Lanes<Vec<T> >{}));
      return swapped<2 * Bit>(Vec<T>(Bits(v) ^ (changes & is_swapped)), k);
    }
  }

 private:
  const std::uint8_t* masks_;
#endif
};

}  // namespace fastjl::TARGET
