// The sign flip and Hadamard transform of a full subtile of 8-bit or 16-bit numbers. They are read straight from the
// input and widened to floats in registers, which saves a converted copy.
#pragma once
#include "hadamard/deferred_bytes.h"

namespace fastjl::TARGET {

template <class From, bool DoesLaneStages>
void narrow_subtile(const char* input, const std::uint8_t* signs, float* work, SubtilePrefetcher& shared_prefetcher) {
  const From* const from = reinterpret_cast<const From*>(input);
  SubtilePrefetcher prefetcher = shared_prefetcher;
  if constexpr (sizeof(From) == 1) {
    NoPrefetcher none;
    byte_pass(from, signs, work, prefetcher);
    finish_whole_subtile<byte_pass_length>(work, work, none);
  } else {
    const auto read = [=](i64 i) __attribute__((always_inline)) {
      return flip<float>(load_widened<From>(from + i * lanes<float>), signs, i);
    };
    const auto write = [=](i64 i, Vec<float> v) { store(work + i * lanes<float>, v); };
    neighbour_pass<float, DoesLaneStages>(subtile_length<float>, prefetcher, read, write);
    finish_whole_subtile<neighbour_length<float>>(work, work, prefetcher);
  }
  shared_prefetcher = prefetcher;
}

template <class T>
using NarrowSubtile = void (*)(const char* input, const std::uint8_t* signs, T* work, SubtilePrefetcher&);

// The function for x's type, or null if x has to be converted to T first.
template <class T, bool DoesLaneStages>
NarrowSubtile<T> narrow_subtile_for([[maybe_unused]] const Matrix& x) {
  if constexpr (sizeof(T) == 4 && DoesLaneStages) {
    if (is_direct<std::uint8_t>(x)) return narrow_subtile<std::uint8_t, true>;
    if (is_direct<std::int8_t>(x)) return narrow_subtile<std::int8_t, true>;
  }
  if constexpr (sizeof(T) == 4 && !DoesLaneStages) {
    if (is_direct<std::uint8_t>(x)) return deferred_byte_subtile<std::uint8_t>;
    if (is_direct<std::int8_t>(x)) return deferred_byte_subtile<std::int8_t>;
  }
  if constexpr (sizeof(T) == 4 && widens_quickly) {
    if (is_direct<Half>(x)) return narrow_subtile<Half, DoesLaneStages>;
    if (is_direct<Bfloat>(x)) return narrow_subtile<Bfloat, DoesLaneStages>;
  }
  return nullptr;
}

}  // namespace fastjl::TARGET
