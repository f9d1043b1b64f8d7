// Adds one tile of fastjl.sketch to the sums. A tile has `height` rows and `width` lanes, stored row after row. For
// each lane l,
//
//   v[a] = s[a][l] * x[sources[a] ^ l]               gather, and flip signs
//   w    = H_height v                                 transform down the lane
//   sums[b * width + (l ^ h[b])] += t[b][l] * w[b]    flip signs, shift, and add
//
// where the signs s and t and the shifts h are the tile's own random bits, its *record*. No butterfly stage lies inside
// a SIMD vector. The adjoint is the same computation with the input and the sums exchanged.
#pragma once
#include "hadamard/butterflies.h"
#include "simd/lane_swaps.h"

namespace fastjl::TARGET {

using u32 = std::uint32_t;

// A tile's rows are read in a random order. On Zen 5, prefetching them only into L2 then takes up to 1.8 times as long,
// depending on the seed.
using TilePrefetcher = StreamPrefetcher<1, Cache::l1>;

// Calls f with the tile's height as a compile-time constant.
template <class F>
INLINE void with_height(i64 height, const F& f) {
  if (height == 32) f(std::integral_constant<int, 32>{});
  else if (height == 64) f(std::integral_constant<int, 64>{});
  else f(std::integral_constant<int, 128>{});
}

// H_height takes two passes: within groups of this many neighbouring rows, and then across the groups.
template <int Height>
constexpr int group_height = Height == 128 ? 16 : 8;

// How one tile addresses the input or the sums, for a kernel that takes `Together` lanes at once. Each row has a key,
// and its lane l lies at position key ^ l. The key's high bits find the lanes in memory, and its low bits permute them.
template <int Height, u32 Together>
struct TileEnd {
  alignas(64) u32 high_bits[Height];
  std::uint8_t low_bits[Height];
  const u32* signs;  // word (a / 32) * width + l has a bit for each of 32 rows

  // Row a gets the key a * pitch + offsets[a] % range. The pitch is a multiple of `Together`, and the range a power of
  // two.
  template <class Offset>
  INLINE void set_keys(u32 pitch, const Offset* __restrict offsets, u32 range) {
    for (u32 a = 0; a < Height; ++a) {
      high_bits[a] = a * pitch + (offsets[a] & (range - Together));
      low_bits[a] = offsets[a] & (Together - 1);
    }
  }

  INLINE u32 place(int row, u32 first_lane) const { return high_bits[row] ^ first_lane; }
};

template <int Height, u32 Together>
struct TileEnds {
  TileEnd<Height, Together> input, sums;

  explicit TileEnds(const Sketch& plan) { input.set_keys(0, plan.sources, plan.step_elements); }

  INLINE void move_to(const Sketch& plan, i64 tile) {
    const u32 width = plan.width;
    input.signs = plan.records + (tile - plan.first_step) * plan.record_words;
    sums.signs = input.signs + Height / 32 * width;
    const u32* const shifts = sums.signs + Height / 32 * width;
    if (plan.shift_bytes == 1) sums.set_keys(width, reinterpret_cast<const std::uint8_t*>(shifts), width);
    else sums.set_keys(width, shifts, width);
  }
};

template <class T, int Height>
using TileEndFor = TileEnd<Height, lanes<T>>;

// The signs and permutations of a `TileEnd` for one SIMD vector of lanes, held in registers.
template <class T, int Height>
struct VectorEnd {
  static constexpr int rows_per_load = LaneSwaps<T>::count;

  const std::uint8_t* masks;
  Vec<Word<T>> signs[Height / 32];
  LaneSwaps<T> swaps[Height / rows_per_load];

  INLINE VectorEnd(const TileEndFor<T, Height>& end, i64 first_lane, i64 width) : masks(end.low_bits) {
    typedef u32 Narrow __attribute__((vector_size(4 * lanes<T>)));
    UNROLL
    for (int i = 0; i < Height / 32; ++i)
      signs[i] = __builtin_convertvector(read_as<Narrow>(end.signs + i * width + first_lane), Vec<Word<T>>);
  }

  // Of the rows that share a load, the first must come first.
  INLINE Vec<T> swapped(Vec<T> v, int row) {
    LaneSwaps<T>& shared = swaps[row / rows_per_load];
    if (row % rows_per_load == 0) shared = LaneSwaps<T>(masks + row);
    return shared.swapped(v, row % rows_per_load);
  }

  INLINE Vec<T> flipped(Vec<T> v, int row) const {
    constexpr int top = 8 * sizeof(T) - 1;
    return Vec<T>(Vec<Word<T>>(v) ^ (signs[row / 32] << (top - row % 32) & Word<T>(1) << top));
  }
};

// The formula at the top of this file. It prefetches one tile's worth of input on the way. Without `Adds`, the results
// overwrite `to`.
template <bool Adds, class From, class T, int Height>
__attribute__((noinline)) void mix_tile(const From* from, const TileEndFor<T, Height>& from_end, T* to,
                                        const TileEndFor<T, Height>& to_end, i64 width, TilePrefetcher prefetcher) {
  constexpr int group = group_height<Height>, groups = Height / group;
  constexpr int rows_per_fetch = 2 * cache_line_bytes / vector_bytes;  // each pass prefetches half a tile
  const Vec<T> ones = Vec<T>{} + 1;  // plain additions: on AMD, multiply-adds would compete with the permutes
  for (i64 lane = 0; lane < width; lane += lanes<T>) {
    VectorEnd<T, Height> source(from_end, lane, width), target(to_end, lane, width);
    Vec<T> between[Height];
    UNROLL
    for (int first = 0; first < Height; first += group) {
      Vec<T> v[group];
      UNROLL
      for (int i = 0; i < group; ++i) {
        const int a = first + i;
        v[i] = source.flipped(source.swapped(load_as<T>(from + from_end.place(a, lane)), a), a);
        if (a % rows_per_fetch == 0) prefetcher.step<cache_line_bytes>();
      }
      butterflies<group>(v, ones);
      UNROLL
      for (int i = 0; i < group; ++i) between[first + i] = v[i];
    }
    UNROLL
    for (int i = 0; i < group; ++i) {
      Vec<T> v[groups];
      UNROLL
      for (int g = 0; g < groups; ++g) v[g] = between[g * group + i];
      butterflies<groups>(v, ones);
      UNROLL
      for (int g = 0; g < groups; ++g) {
        const int b = g * group + i;
        const Vec<T> result = target.swapped(target.flipped(v[g], b), b);
        T* const place = to + to_end.place(b, lane);
        store(place, Adds ? load(place) + result : result);
        if ((i * groups + g) % rows_per_fetch == 0) prefetcher.step<cache_line_bytes>();
      }
    }
  }
}

}  // namespace fastjl::TARGET
