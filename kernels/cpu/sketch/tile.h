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

// How one tile addresses the input or the sums: lane l of row a lies at position keys[a] ^ l, and has a sign.
template <int Height>
struct TileEnd {
  alignas(64) u32 keys[Height];
  const u32* signs;  // word (a / 32) * width + l has a bit for each of 32 rows
};

template <int Height>
struct TileEnds {
  TileEnd<Height> input, sums;

  explicit TileEnds(const Sketch& plan) { std::memcpy(input.keys, plan.sources, sizeof input.keys); }

  INLINE void move_to(const Sketch& plan, i64 tile) {
    const u32 width = plan.width;
    input.signs = plan.records + (tile - plan.first_step) * plan.record_words;
    sums.signs = input.signs + Height / 32 * width;
    const u32* const shifts = sums.signs + Height / 32 * width;
    const auto* const bytes = reinterpret_cast<const std::uint8_t*>(shifts);
    if (plan.shift_bytes == 1)
      for (u32 b = 0; b < Height; ++b) sums.keys[b] = b * width + (bytes[b] & (width - 1));
    else
      for (u32 b = 0; b < Height; ++b) sums.keys[b] = b * width + (shifts[b] & (width - 1));
  }
};

// A `TileEnd` for one SIMD vector of lanes. A key's high bits choose the vector in memory, and its low bits permute the
// lanes inside it.
template <class T, int Height>
struct VectorEnd {
  const TileEnd<Height>& end;
  u32 *const places, *const swaps;  // apart from this struct, so that the signs can stay in registers
  Vec<Word<T>> signs[Height / 32];

  INLINE VectorEnd(const TileEnd<Height>& end, u32* room) : end(end), places(room), swaps(room + Height) {
    for (int a = 0; a < Height; ++a) swaps[a] = lane_swap<T>(end.keys[a]);
  }

  INLINE void move_to(u32 first_lane, i64 width) {
    typedef u32 Narrow __attribute__((vector_size(4 * lanes<T>)));
    for (int a = 0; a < Height; ++a) places[a] = (end.keys[a] & -u32(lanes<T>)) ^ first_lane;
    UNROLL
    for (int i = 0; i < Height / 32; ++i)
      signs[i] = __builtin_convertvector(read_as<Narrow>(end.signs + i * width + first_lane), Vec<Word<T>>);
    asm(""
        : "+m"(*reinterpret_cast<u32(*)[2 * Height]>(
            places)));  // force a store: reloading scalars is faster than extracting lanes
  }

  INLINE Vec<T> flipped(Vec<T> v, int row) const {
    constexpr int top = 8 * sizeof(T) - 1;
    return Vec<T>(Vec<Word<T>>(v) ^ (signs[row / 32] << (top - row % 32) & Word<T>(1) << top));
  }
};

// The formula at the top of this file. It prefetches one tile's worth of input on the way. Without `Adds`, the results
// overwrite `to`.
template <bool Adds, class From, class T, int Height>
__attribute__((noinline)) void mix_tile(const From* from, const TileEnd<Height>& from_end, T* to,
                                        const TileEnd<Height>& to_end, i64 width, TilePrefetcher prefetcher) {
  constexpr int group = group_height<Height>, groups = Height / group;
  constexpr int rows_per_fetch = 2 * cache_line_bytes / vector_bytes;  // each pass prefetches half a tile
  alignas(64) u32 source_room[2 * Height], target_room[2 * Height];
  VectorEnd<T, Height> source(from_end, source_room), target(to_end, target_room);
  for (i64 lane = 0; lane < width; lane += lanes<T>) {
    source.move_to(lane, width);
    target.move_to(lane, width);
    Vec<T> between[Height];
    UNROLL
    for (int first = 0; first < Height; first += group) {
      Vec<T> v[group];
      UNROLL
      for (int i = 0; i < group; ++i) {
        const int a = first + i;
        v[i] = source.flipped(swapped_lanes(load_as<T>(from + source.places[a]), source.swaps[a]), a);
        if (a % rows_per_fetch == 0) prefetcher.step<cache_line_bytes>();
      }
      butterflies<group>(v);
      UNROLL
      for (int i = 0; i < group; ++i) between[first + i] = v[i];
    }
    UNROLL
    for (int i = 0; i < group; ++i) {
      Vec<T> v[groups];
      UNROLL
      for (int g = 0; g < groups; ++g) v[g] = between[g * group + i];
      butterflies<groups>(v);
      UNROLL
      for (int g = 0; g < groups; ++g) {
        const int b = g * group + i;
        const Vec<T> result = swapped_lanes(target.flipped(v[g], b), target.swaps[b]);
        T* const place = to + target.places[b];
        store(place, Adds ? load(place) + result : result);
        if ((i * groups + g) % rows_per_fetch == 0) prefetcher.step<cache_line_bytes>();
      }
    }
  }
}

}  // namespace fastjl::TARGET
