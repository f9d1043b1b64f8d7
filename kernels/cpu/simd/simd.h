// Vector types and lane operations for the instruction set this unit is compiled for.
// Everything lives in that set's own namespace, so no symbol is shared between sets.
#pragma once
#include <cstring>
#include <type_traits>
#include <utility>
#if defined(__AVX2__)
#include <immintrin.h>
#endif

#include "common/api.h"
#include "common/runtime.h"

#define INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 32")
#define PRAGMA(text) _Pragma(#text)
#define UNROLL_BY(count) PRAGMA(GCC unroll count)

namespace fastjl::TARGET {

#if defined(__AVX512F__)
constexpr int vector_bytes = 64, radix_levels = 4;
#elif defined(__AVX2__)
constexpr int vector_bytes = 32, radix_levels = 3;
#else
constexpr int vector_bytes = 16, radix_levels = 3;
#endif

template <class T>
struct VectorOf {
  typedef T type __attribute__((vector_size(vector_bytes)));
};
template <class T>
using Vec = typename VectorOf<T>::type;
template <class T>
using Word = std::conditional_t<sizeof(T) == 4, std::uint32_t, u64>;
template <class T>
constexpr int lanes = vector_bytes / sizeof(T);
template <class V>
constexpr int lanes_of = sizeof(V) / sizeof(std::declval<V>()[0]);
template <class V>
using Lanes = std::make_integer_sequence<int, lanes_of<V>>;

constexpr i64 min(i64 a, i64 b) { return a < b ? a : b; }
constexpr i64 max(i64 a, i64 b) { return a > b ? a : b; }
constexpr i64 ceil_div(i64 a, i64 b) { return (a + b - 1) / b; }
constexpr int log2_of(i64 power_of_two) { return __builtin_ctzll(power_of_two); }

// Enough work to outweigh handing a task to another thread.
constexpr i64 task_elements = 1 << 16;

template <class F>
void parallel_for(i64 count, const F& task) {
  run_tasks(count, [](const void* f, i64 i) { (*static_cast<const F*>(f))(i); }, &task);
}

// Runs `count` items of about `elements` numbers each, several to a task where they are small.
template <class F>
void parallel_items(i64 count, i64 elements, const F& item) {
  const i64 grain = ceil_div(task_elements, max(elements, 1));
  parallel_for(ceil_div(count, grain), [&](i64 task) {
    for (i64 i = task * grain; i < min(count, (task + 1) * grain); ++i) item(i);
  });
}

template <class T>
T* scratch(Use use, i64 count) {
  return static_cast<T*>(scratch_bytes(use, count * sizeof(T)));
}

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

// Prefetching never faults, so the address may lie past the array.
INLINE void prefetch(const void* base, i64 offset) {
  __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<std::uintptr_t>(base) + offset), 0, 2);
}

// Stops the compiler from regrouping independent chains of operations one after another.
// It takes a value, because a reference would force the caller's whole array into memory.
template <class V>
INLINE V in_order(V v) {
#if defined(__AVX2__)
  asm volatile("" : "+v"(v));
#endif
  return v;
}

template <int... I, class V>
INLINE V shuffle(V a, V b) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, I...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){I...});
#endif
}

template <int Mask, class V, int... I>
INLINE V xor_lanes(V v, std::integer_sequence<int, I...>) {
  return shuffle<(I ^ Mask)...>(v, v);
}

// The same for a mask that is known only at run time: swapped_lanes(v, lane_swap<T>(mask)).
// Higher bits of the mask are ignored.
#if defined(__AVX2__)
struct LaneSwapTable {
  static constexpr int count = vector_bytes / 4;
  alignas(64) std::uint32_t sources[count * count] = {};  // for each mask, of each 32 bits
  constexpr LaneSwapTable() {
    for (int i = 0; i < count * count; ++i) sources[i] = i / count ^ i % count;
  }
};
constexpr LaneSwapTable lane_swap_table{};

template <class T>
constexpr std::uint32_t lane_swap(std::uint32_t mask) {
  return mask % lanes<T> * (sizeof(T) / 4 * LaneSwapTable::count);
}

template <class V>
INLINE V swapped_lanes(V v, std::uint32_t swap) {
  const auto sources = load(lane_swap_table.sources + swap);
  asm("" : "+v"(v));  // on AMD, a permute that also loads takes twice as long
#if defined(__AVX512F__)
  return V(_mm512_maskz_permutexvar_ps(0xffff, __m512i(sources), __m512(v)));
#else
  return V(_mm256_permutevar8x32_ps(__m256(v), __m256i(sources)));
#endif
}
#else
template <class T>
constexpr std::uint32_t lane_swap(std::uint32_t mask) {
  return mask % lanes<T>;
}

template <int Bit = 1, class V>
INLINE V swapped_lanes(V v, std::uint32_t swap) {
  if constexpr (Bit == lanes_of<V>) {
    return v;
  } else {
    using Bits = decltype(v < v);
    const Bits is_swapped = Bits{} - int(swap / Bit % 2), changes = Bits(v) ^ Bits(xor_lanes<Bit>(v, Lanes<V>{}));
    return swapped_lanes<2 * Bit>(V(Bits(v) ^ (changes & is_swapped)), swap);
  }
}
#endif

// Those of a, and then those of b.
template <class V, int... I>
INLINE V even_lanes(V a, V b, std::integer_sequence<int, I...>) {
  return shuffle<(2 * I)...>(a, b);
}

template <class V>
INLINE V reversed(V v) {
  return xor_lanes<lanes_of<V> - 1>(v, Lanes<V>{});
}

// Trades one bit of the lane number for the choice between a and b.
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
  UNROLL for (int i = 0; i < lanes_of<V>; ++i)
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
    UNROLL for (int i = 0; i < Count / 2; ++i) {
      exchange<Count / 2>(v[i], v[i + Count / 2], Lanes<V>{});
      v[i] += v[i + Count / 2];
    }
    return lane_sums<V, Count / 2>(v);
  }
}

#if !defined(__AVX512F__)
template <class T>
struct SignMasks {
  alignas(64) Word<T> masks[1 << lanes<T>][lanes<T>] = {};
  constexpr SignMasks() {
    for (int bits = 0; bits < 1 << lanes<T>; ++bits)
      for (int i = 0; i < lanes<T>; ++i) masks[bits][i] = Word<T>(bits >> i & 1) << (8 * sizeof(T) - 1);
  }
};
template <class T> constexpr SignMasks<T> sign_masks{};
#endif

// Negates lane i where bit i is set.
template <class T>
INLINE Vec<T> flip(Vec<T> v, u64 bits) {
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == 4) return _mm512_mask_xor_ps(v, bits, v, _mm512_set1_ps(-0.0f));
  else return _mm512_mask_xor_pd(v, bits, v, _mm512_set1_pd(-0.0));
#else
  return Vec<T>(Vec<Word<T>>(v) ^ load(sign_masks<T>.masks[bits & ((1 << lanes<T>) - 1)]));
#endif
}

#if defined(__AVX512F__)
// The next bits of a packed table. GCC would pass them through an integer register, which takes a turn on the shuffle port.
template <class Mask>
INLINE Mask load_mask(const std::uint8_t* bits) {
  const auto& bytes = *reinterpret_cast<const std::uint8_t(*)[sizeof(Mask)]>(bits);
  Mask mask;
  if constexpr (sizeof(Mask) == 1) asm("kmovb %1, %0" : "=k"(mask) : "m"(bytes));
  else if constexpr (sizeof(Mask) == 2) asm("kmovw %1, %0" : "=k"(mask) : "m"(bytes));
  else if constexpr (sizeof(Mask) == 4) asm("kmovd %1, %0" : "=k"(mask) : "m"(bytes));
  else asm("kmovq %1, %0" : "=k"(mask) : "m"(bytes));
  return mask;
}
#endif

// As flip above, with the bits of the index-th vector in a packed table.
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

// At least 56 bits from any bit offset.
INLINE u64 bits_from(const std::uint8_t* table, i64 offset) {
  return read_as<u64>(table + (offset >> 3)) >> (offset & 7);
}

// Lane i is base[index[i]]. Gather instructions are avoided: recent microcode makes them slower than this.
template <class T, class Index>
INLINE Vec<T> load_indexed(const T* base, const Index* index) {
  asm("" : "+r"(base), "+r"(index));  // or the compiler adds an offset in it to every index
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == 4) {  // four short chains that share three masks, which then stay in registers
    __m512 quarters[4];
    UNROLL for (int q = 0; q < 4; ++q) {
      quarters[q] = _mm512_set1_ps(base[index[4 * q]]);
      UNROLL for (int i = 1; i < 4; ++i)
        quarters[q] = _mm512_mask_broadcastss_ps(quarters[q], 0x1111 << i, _mm_load_ss(base + index[4 * q + i]));
    }
    return _mm512_mask_blend_ps(0xff00, _mm512_mask_blend_ps(0xf0f0, quarters[0], quarters[1]), _mm512_mask_blend_ps(0xf0f0, quarters[2], quarters[3]));
  }
#endif
  Vec<T> v{};
  UNROLL for (int i = 0; i < lanes<T>; ++i) v[i] = base[index[i]];
  return v;
}

// As load_indexed. With AVX-512 the indices lie within four vectors, and permutes pick them out.
constexpr int pick_vectors = vector_bytes == 64 ? 4 : 0;

template <class T>
INLINE Vec<T> pick(const T* base, const std::int32_t* index) {
#if defined(__AVX512F__)
  constexpr int W = lanes<T>;
  using Indices = decltype(Vec<T>{} < Vec<T>{});
  Indices at;
  if constexpr (sizeof(T) == 4) at = read_as<Indices>(index);
  else at = Indices(_mm512_maskz_cvtepi32_epi64(0xff, read_as<__m256i>(index)));
  const auto from = [&](const T* pair) -> Vec<T> {
    if constexpr (sizeof(T) == 4) return _mm512_permutex2var_ps(load(pair), __m512i(at), load(pair + W));
    else return _mm512_permutex2var_pd(load(pair), __m512i(at), load(pair + W));
  };
  return at < 2 * W ? from(base) : from(base + 2 * W);
#else
  return load_indexed(base, index);
#endif
}

}  // namespace fastjl::TARGET
