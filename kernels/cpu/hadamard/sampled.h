// y = scale * R H D x in one read of x, and its adjoint, where H is the Hadamard matrix of size P, D flips signs and R
// keeps m rows.
//
// The input is cut into tiles of L consecutive columns. H_P is the Kronecker product of H_(P/L) and H_L, so
//
//   y[k] = scale * sum over tiles t of (-1)^popcount(t & (k / L)) * (H_L D x_t)[k mod L].
//
// The power of -1 is the *tile sign*. Each tile is transformed in scratch memory, laid out as in
// hadamard/butterflies.h, and its m kept entries are added to the sums. A step is one tile.
#pragma once
#include "common/column_range.h"
#include "common/parts.h"
#include "hadamard/narrow_input.h"

namespace fastjl::TARGET {

template <class T>
struct Hadamard {
  static constexpr int W = lanes<T>;

  template <class Input>
  static i64 group_rows(const Sampling&, const Input&) {
    return 1;
  }

  static void forward(const Sampling& plan, const Matrix& x, i64 row, i64, i64 block, i64 first_tile, i64 last_tile,
                      T* sums) {
    const bool direct = is_direct<T>(x);
    with_lane_stages(plan, [&](auto does_lane_stages) {
      const auto narrow = plan.length >= subtile_length<T> ? narrow_subtile_for<T, does_lane_stages.value>(x) : nullptr;
      const auto transform = [&](const ColumnRange& range, T* work, SubtilePrefetcher& prefetcher) {
        prefetcher = SubtilePrefetcher::over<T>(x, row, range.last - plan.start, range.length);
        if (range.whole() && narrow)
          return signed_narrow_subtile(plan, range, narrow, address(x, row, range.column - plan.start), work,
                                       prefetcher);
        const T* const from = direct && range.whole() ? pointer<T>(x, row, range.column - plan.start) : work;
        if (from == work) load_padded(plan, x, row, 1, range, work, 0);
        signed_subtile<does_lane_stages.value>(plan, range, from, work, prefetcher);
      };
      add_tiles<does_lane_stages.value>(plan, block, first_tile, last_tile, transform, sums);
    });
  }

  // `forward` for a whole block that is already in the cache, laid out like a tile. It prefetches row `next` of x.
  static void forward_cached(const Sampling& plan, const T* block, const Matrix& x, i64 next, T* sums) {
    with_lane_stages(plan, [&](auto does_lane_stages) {
      const auto transform = [&](const ColumnRange& range, T* work, SubtilePrefetcher& prefetcher) {
        prefetcher = SubtilePrefetcher::over<T>(x, next, range.column, range.length);
        signed_subtile<does_lane_stages.value>(plan, range, block + range.column / subtile_length<T> * subtile_pitch<T>,
                                               work, prefetcher);
      };
      add_tiles<does_lane_stages.value>(plan, 0, 0, plan.last_step, transform, sums);
    });
  }

  static void forward(const Sampling& plan, const Parts& x, i64 row, i64, i64 block, i64 first_tile, i64 last_tile,
                      T* sums) {
    const auto add = [&](const Sampling& clipped, const Matrix& array, i64 array_row, i64 first, i64 last) {
      forward(clipped, array, array_row, 1, block, first, last, sums);
    };
    for_each_part<T>(plan, x, row, block * plan.size, first_tile, last_tile, add);
  }

  static void adjoint(const Sampling& plan, const T* y, const Matrix& out, i64 row, i64 block, i64 first_tile,
                      i64 last_tile) {
    const i64 length = plan.length, subtile = min(length, subtile_length<T>);
    T* const tile = scratch<T>(Use::tile, tile_storage<T>(length));
    u64* const tile_signs = scratch<u64>(Use::small, plan.hadamard.sign_words);
    const bool direct = is_direct<T>(out);
    SubtilePrefetcher prefetcher{tile, 0};
    for (i64 t = first_tile; t < last_tile; ++t) {
      if (range_in_block(plan, block, t * length, length).empty()) continue;
      find_tile_signs(plan, t, tile_signs);
      spread_kept(plan, y, tile_signs, tile, prefetcher);
      join_subtiles<T>(tile, length, {tile, subtile_pitch<T>});
      for (i64 s = 0; s < length / subtile; ++s) {
        const ColumnRange range = range_in_block(plan, block, t * length + s * subtile, subtile);
        if (range.empty()) continue;
        T* const work = tile + s * subtile_pitch<T>;
        T* const to = direct && range.whole() ? pointer<T>(out, row, range.column - plan.start) : work;
        prefetcher = SubtilePrefetcher::over<T>(out, row, range.last - plan.start, subtile);
        subtile_then_signs(plan, range, work, to, prefetcher);
        if (to == work) store_in_bounds(plan, work, range, out, row);
      }
    }
  }

 private:
  // Calls f with a compile-time constant: true if subtiles do the stages inside a vector, and false if those are
  // deferred to the kept rows.
  template <class F>
  static INLINE void with_lane_stages(const Sampling& plan, const F& f) {
    if constexpr (prefers_deferred_stages<T>) {
      if (plan.hadamard.deferred_lanes) return f(std::false_type{});
    }
    f(std::true_type{});
  }

  // Adds a range of tiles to the sums. transform(range, work, prefetcher) must leave one subtile's transform in `work`,
  // and point the prefetcher at the input that comes next.
  template <bool DoesLaneStages, class Transform>
  static void add_tiles(const Sampling& plan, i64 block, i64 first_tile, i64 last_tile, const Transform& transform,
                        T* sums) {
    const i64 length = plan.length, subtile = min(length, subtile_length<T>);
    T* const tile = scratch<T>(Use::tile, tile_storage<T>(length) + pick_vectors * W);
    u64* const tile_signs = scratch<u64>(Use::small, plan.hadamard.sign_words);
    SubtilePrefetcher prefetcher{tile, 0};
    for (i64 t = first_tile; t < last_tile; ++t) {
      if (range_in_block(plan, block, t * length, length).empty()) continue;
      for (i64 s = 0; s < length / subtile; ++s) {
        const ColumnRange range = range_in_block(plan, block, t * length + s * subtile, subtile);
        T* const work = tile + s * subtile_pitch<T>;
        if (range.empty()) clear(work, subtile);
        else transform(range, work, prefetcher);
      }
      join_subtiles<T>(tile, length, {tile, subtile_pitch<T>});
      find_tile_signs(plan, t, tile_signs);
      add_kept<DoesLaneStages>(plan, tile, tile_signs, sums, prefetcher);
    }
  }

  // The tile signs of all sums, as packed bits: the exclusive or of one table row for each set bit of the tile's
  // number.
  static void find_tile_signs(const Sampling& plan, i64 tile, u64* signs) {
    clear(signs, plan.hadamard.sign_words);
    for (u64 bits = tile; bits; bits &= bits - 1) {
      const u64* of_bit = plan.hadamard.tile_signs + __builtin_ctzll(bits) * plan.hadamard.sign_words;
      for (i64 i = 0, words = plan.hadamard.sign_words; i < words; ++i) signs[i] ^= of_bit[i];
    }
  }

  // The range's packed signs, starting at a byte boundary: in the plan's table if possible, or else copied to `spare`.
  static const std::uint8_t* aligned_signs(const Sampling& plan, const ColumnRange& range, std::uint32_t* spare) {
    if (range.whole() && range.column % 8 == 0) return plan.signs + (range.column - plan.origin) / 8;
    for (i64 i = 0; i < range.length; i += 32) spare[i / 32] = sign_bits(plan, range, range.column + i);
    return reinterpret_cast<const std::uint8_t*>(spare);
  }

  template <bool DoesLaneStages>
  static void signed_subtile(const Sampling& plan, const ColumnRange& range, const T* from, T* work,
                             SubtilePrefetcher& prefetcher) {
    std::uint32_t spare[subtile_length<T> / 32];
    const std::uint8_t* signs = aligned_signs(plan, range, spare);
    const auto read = [=](i64 i) { return flip<T>(load(from + i * W), signs, i); };
    transform_subtile<T, DoesLaneStages>(range.length, read, work, work, prefetcher);
  }

  static void signed_narrow_subtile(const Sampling& plan, const ColumnRange& range, NarrowSubtile<T> narrow,
                                    const char* from, T* work, SubtilePrefetcher& prefetcher) {
    std::uint32_t spare[subtile_length<T> / 32];
    narrow(from, aligned_signs(plan, range, spare), work, prefetcher);
  }

  static void subtile_then_signs(const Sampling& plan, const ColumnRange& range, T* work, T* to,
                                 SubtilePrefetcher& shared_prefetcher) {
    std::uint32_t spare[subtile_length<T> / 32];
    const std::uint8_t* signs = aligned_signs(plan, range, spare);
    SubtilePrefetcher prefetcher = shared_prefetcher;
    with_subtile_length<T>(range.length, [&](auto length) __attribute__((always_inline)) {
      finish_subtile(length, work, work, prefetcher);
      neighbour_pass<T>(
          length, prefetcher, [=](i64 i) { return load(work + i * W); },
          [=](i64 i, Vec<T> v) { store(to + i * W, flip<T>(v, signs, i)); });
    });
    shared_prefetcher = prefetcher;
  }

  // A vector of kept entries from a tile whose stages inside a vector were deferred. Each is the dot product of one
  // vector of the tile with one row of `lane_matrix`.
  static INLINE Vec<T> with_deferred_stages(const T* tile, const std::int32_t* places) {
    Vec<T> terms[W];
    UNROLL
    for (int i = 0; i < W; ++i)
      terms[i] = load(tile + places[2 * i]) * load(lane_matrix<T>.entries + places[2 * i + 1]);
    return lane_sums(terms);
  }

  // Adds each kept entry of a transformed tile to its sum, times its tile sign.
  template <bool AreLaneStagesDone>
  static void add_kept(const Sampling& plan, const T* tile, const u64* tile_signs, T* sums,
                       SubtilePrefetcher prefetcher) {
    const auto* signs = reinterpret_cast<const std::uint8_t*>(tile_signs);
    const std::int32_t *positions = plan.positions, *bases = plan.hadamard.bases;
    const std::int32_t* deferred_lanes = plan.hadamard.deferred_lanes;
    const auto add = [=](i64 i) __attribute__((always_inline)) {
      const Vec<T> kept = AreLaneStagesDone ? pick(tile + bases[i], positions + i * W)
                                            : with_deferred_stages(tile, deferred_lanes + 2 * i * W);
      store(sums + i * W, load(sums + i * W) + flip<T>(kept, signs, i));
    };
    constexpr int together = 4;
    i64 i = 0, count = plan.padded_m / W;
    for (; i + together <= count; i += together) {
      UNROLL
      for (int j = 0; j < together; ++j) add(i + j);
      prefetcher.step<64 * together>();
    }
    for (; i < count; ++i) add(i);
  }

  // The adjoint of add_kept: fills a tile from y.
  static void spread_kept(const Sampling& plan, const T* y, const u64* tile_signs, T* tile,
                          SubtilePrefetcher prefetcher) {
    const auto* signs = reinterpret_cast<const std::uint8_t*>(tile_signs);
    const std::int32_t *positions = plan.positions, *bases = plan.hadamard.bases;
    clear(tile, tile_storage<T>(plan.length));
    for (i64 i = 0, count = plan.padded_m / W; i < count; ++i) {
      T values[W];
      T* const base = tile + bases[i];
      store(values, flip<T>(load(y + i * W), signs, i));
      asm("" : "+m"(values));  // force a store: reloading scalars is faster than extracting lanes
      UNROLL
      for (int lane = 0; lane < W; ++lane) base[positions[i * W + lane]] += values[lane];
      if (i % prefetcher.streams == 0) prefetcher.step<64>();
    }
  }
};

}  // namespace fastjl::TARGET
