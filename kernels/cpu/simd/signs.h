// Sign flips from packed bits, in which a set bit stands for -1.
#pragma once
#include "simd/simd.h"

namespace fastjl::TARGET {

#if !defined(__AVX512F__)
template <class T>
struct SignMasks {
  alignas(64) Word<T> masks[1 << lanes<T>][lanes<T>] = {};
  constexpr SignMasks() {
    for (int bits = 0; bits < 1 << lanes<T>; ++bits)
      for (int i = 0; i < lanes<T>; ++i) masks[bits][i] = Word<T>(bits >> i & 1) << (8 * sizeof(T) - 1);
  }
};
template <class T>
constexpr SignMasks<T> sign_masks{};
#endif

// Negates lane i where bit i is set.
template <class T>
INLINE Vec<T> flip(Vec<T> v, u64 bits) {
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == 4) return _mm512_mask_xor_ps(v, bits, v, _mm512_set1_ps(-0.0f));
  else return _mm512_mask_xor_pd(v, bits, v, _mm512_set1_pd(-0.0));
#else
  return Vec<T>(Vec<Word<T> >(v) ^ load(sign_masks<T>.masks[bits & ((1 << lanes<T>)-1)]));
#endif
}

#if defined(__AVX512F__)
// Loads a mask register from packed bits. GCC would go through an integer register, which occupies the shuffle port.
template <class Mask>
INLINE Mask load_mask(const std::uint8_t* bits) {
  const auto& bytes = *reinterpret_cast<const std::uint8_t (*)[sizeof(Mask)]>(bits);
  Mask mask;
  if constexpr (sizeof(Mask) == 1) asm("kmovb %1, %0" : "=k"(mask) : "m"(bytes));
  else if constexpr (sizeof(Mask) == 2) asm("kmovw %1, %0" : "=k"(mask) : "m"(bytes));
  else if constexpr (sizeof(Mask) == 4) asm("kmovd %1, %0" : "=k"(mask) : "m"(bytes));
  else asm("kmovq %1, %0" : "=k"(mask) : "m"(bytes));
  return mask;
}
#endif

// As flip above, with the bits for vector number `index` of a packed table.
template <class T>
INLINE Vec<T> flip(Vec<T> v, const std::uint8_t* table, i64 index) {
#if defined(__AVX512F__)
  using Mask = std::conditional_t<sizeof(T) == 4, __mmask16, __mmask8>;
  return flip<T>(v, load_mask<Mask>(table + sizeof(Mask) * index));
#else
  constexpr int per_byte = 8 / lanes<T>;
  return flip<T>(v, table[u64(index) / per_byte] >> (u64(index) % per_byte * lanes<T>));
#endif
}

// 1 for the bit 0, and -1 for 1.
template <class T>
INLINE T signed_one(u64 bit) {
  static constexpr T values[] = {1, -1};
  return values[bit];
}

// At least 56 bits of a packed table, from any bit offset on.
INLINE u64 bits_from(const std::uint8_t* table, i64 offset) {
  return read_as<u64>(table + (offset >> 3)) >> (offset & 7);
}

}  // namespace fastjl::TARGET
