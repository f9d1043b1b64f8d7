// Vector types and lane operations for the instruction set that this translation unit is compiled for.
//
// This folder is the only place that names an instruction set or uses its intrinsics. Everything lives in a namespace
// of the set's own, TARGET, so that the linker can never swap in another set's version of an inline function.
#pragma once
#include <cstring>
#include <type_traits>
#include <utility>
#if defined(__AVX2__)
#include <immintrin.h>
#endif

#include "common/api.h"

#define INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 32")
#define PRAGMA(text) _Pragma(#text)
#define UNROLL_BY(count) PRAGMA(GCC unroll count)

namespace fastjl::TARGET {

// `radix_stages` is how many butterfly stages a pass can do before it runs out of vector registers.
#if defined(__AVX512F__)
constexpr int vector_bytes = 64, radix_stages = 4;
#elif defined(__AVX2__)
constexpr int vector_bytes = 32, radix_stages = 3;
#else
constexpr int vector_bytes = 16, radix_stages = 3;
#endif

template <class T>
struct VectorOf {
  typedef T type __attribute__((vector_size(vector_bytes)));
};
template <class T>
using Vec = typename VectorOf<T>::type;
template <class T, int Count>
struct ShortVectorOf {
  typedef T type __attribute__((vector_size(Count * sizeof(T))));
};
// A vector of fewer lanes, down to a plain number.
template <class T, int Count>
using ShortVec = std::conditional_t<Count == 1, T, typename ShortVectorOf<T, Count>::type>;
template <class T>
using Word = std::conditional_t<sizeof(T) == 4, std::uint32_t, u64>;
template <class T>
constexpr int lanes = vector_bytes / sizeof(T);
template <class V>
constexpr int lanes_of = sizeof(V) / sizeof(std::declval<V>()[0]);
template <class V>
using Lanes = std::make_integer_sequence<int, lanes_of<V>>;

// What the kernels choose their algorithms by. They name no instruction set themselves.

// Whether a SIMD multiplication of 32-bit halves makes Philox faster than scalar code does.
constexpr bool has_fast_wide_products = vector_bytes > 16;
// Whether one instruction converts float16. Without it, only a loop over many numbers is fast.
constexpr bool widens_quickly = vector_bytes > 16;
// Memory serves several pages at once faster than one, but only AVX-512 computes fast enough to gain.
constexpr int prefetch_streams = vector_bytes == 64 ? 4 : 1;
// fastjl.sketch prefetches at least this far ahead, which covers the latency of memory at 50 GB/s for each core with
// AVX-512. Narrower vectors read more slowly, so that distance would only crowd L1.
constexpr int least_prefetch_bytes = vector_bytes == 64 ? 12288 : 6144;
// Whether to skip the butterfly stages inside a vector, and do them only for the kept rows. AVX-512 picks kept rows too
// cheaply to gain from that, and four lanes have too few such stages.
template <class T>
constexpr bool prefers_deferred_stages = vector_bytes == 32 && lanes<T> == 8;

constexpr i64 min(i64 a, i64 b) { return a < b ? a : b; }
constexpr i64 max(i64 a, i64 b) { return a > b ? a : b; }
constexpr i64 ceil_div(i64 a, i64 b) { return (a + b - 1) / b; }
constexpr int log2_of(i64 power_of_two) { return __builtin_ctzll(power_of_two); }

template <class To>
INLINE To read_as(const void* from) {
  To value;
  std::memcpy(&value, from, sizeof value);
  return value;
}
template <class T>
INLINE Vec<T> load(const T* from) {
  return read_as<Vec<T>>(from);
}
template <class T>
INLINE void store(T* to, Vec<T> v) {
  std::memcpy(to, &v, sizeof v);
}
template <class T>
INLINE void clear(T* to, i64 count) {
  std::memset(to, 0, count * sizeof(T));
}

enum class Cache { l2 = 2, l1 = 3 };  // the values are __builtin_prefetch's

// Prefetching never faults, so the address may lie past the array.
template <Cache Into = Cache::l2>
INLINE void prefetch(const void* base, i64 offset) {
  __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<std::uintptr_t>(base) + offset), 0, int(Into));
}

// Returns v, and keeps the compiler from moving the code that computes it past other such points. That preserves an
// interleaving of independent operations. It takes a value, because a reference would force the caller's whole array
// into memory.
template <class V>
INLINE V in_order(V v) {
#if defined(__AVX2__)
  asm volatile("" : "+v"(v));
#endif
  return v;
}

// A vector of ones, for writing a + b as a * ones + b. With AVX2 the compiler is kept from seeing their value, so it
// emits a fused multiply-add. That gives the same bits, and on many CPUs runs in parallel with the butterfly's
// subtraction.
template <class V>
INLINE V ones_for_sums() {
  V ones = V{} + 1;
  if constexpr (vector_bytes == 32 && std::is_floating_point_v<std::decay_t<decltype(ones[0])>>) asm("" : "+x"(ones));
  return ones;
}

template <int... I, class V>
INLINE V shuffle(V a, V b) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, I...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){I...});
#endif
}

// Lane i of the result is lane i ^ Mask of v.
template <int Mask, class V, int... I>
INLINE V xor_lanes(V v, std::integer_sequence<int, I...>) {
  return shuffle<(I ^ Mask)...>(v, v);
}

// The even lanes of a, and then those of b.
template <class V, int... I>
INLINE V even_lanes(V a, V b, std::integer_sequence<int, I...>) {
  return shuffle<(2 * I)...>(a, b);
}

template <class V>
INLINE V reversed(V v) {
  return xor_lanes<lanes_of<V> - 1>(v, Lanes<V>{});
}

// One step of a transposition: the lanes of a with `Bit` set change places with the lanes of b with `Bit` clear.
template <int Bit, class V, int... I>
INLINE void exchange(V& a, V& b, std::integer_sequence<int, I...>) {
  constexpr int W = sizeof...(I);
  const V low = shuffle<(I & Bit ? W + (I ^ Bit) : I)...>(a, b);
  b = shuffle<(I & Bit ? W + I : I ^ Bit)...>(a, b);
  a = low;
}

template <int Bit = 1, class V>
INLINE void transpose(V* v) {
  if constexpr (Bit < lanes_of<V>) {
    UNROLL
    for (int i = 0; i < lanes_of<V>; ++i)
      if (!(i & Bit)) exchange<Bit>(v[i], v[i + Bit], Lanes<V>{});
    transpose<2 * Bit>(v);
  }
}

// Lane i of the result is the sum of v[i]'s lanes. Overwrites v.
template <class V, int Count = lanes_of<V>>
INLINE V lane_sums(V* v) {
  if constexpr (Count == 1) {
    return v[0];
  } else {
    UNROLL
    for (int i = 0; i < Count / 2; ++i) {
      exchange<Count / 2>(v[i], v[i + Count / 2], Lanes<V>{});
      v[i] += v[i + Count / 2];
    }
    return lane_sums<V, Count / 2>(v);
  }
}

}  // namespace fastjl::TARGET
