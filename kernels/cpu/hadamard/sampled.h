// Sign flip, Hadamard transform and subsample in one read of the input, and the adjoint.
//
// H_P is the Kronecker product of H_(P/L) and H_L. So output k is the sum over tiles t of
// (-1)^popcount(t & k / L) times entry k mod L of that tile's own transform.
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
    with_lane_order(plan, [&](auto mixes_lanes) {
      const auto narrow = plan.length >= strip_length<T> ? narrow_strip_for<T, mixes_lanes.value>(x) : nullptr;
      const auto transform = [&](const Span& span, T* work, StripAhead& ahead) {
        ahead = StripAhead::over<T>(x, row, span.last - plan.start, span.length);
        if (span.whole() && narrow)
          return signed_narrow_strip(plan, span, narrow, address(x, row, span.column - plan.start), work, ahead);
        const T* const from = direct && span.whole() ? pointer<T>(x, row, span.column - plan.start) : work;
        if (from == work) load_padded(plan, x, row, 1, span, work, 0);
        signed_strip<mixes_lanes.value>(plan, span, from, work, ahead);
      };
      add_tiles<mixes_lanes.value>(plan, block, first_tile, last_tile, transform, sums);
    });
  }

  // For a whole block that is in the cache, laid out like a tile. Meanwhile the row `next` of x is fetched.
  static void forward_cached(const Sampling& plan, const T* block, const Matrix& x, i64 next, T* sums) {
    with_lane_order(plan, [&](auto mixes_lanes) {
      const auto transform = [&](const Span& span, T* work, StripAhead& ahead) {
        ahead = StripAhead::over<T>(x, next, span.column, span.length);
        signed_strip<mixes_lanes.value>(plan, span, block + span.column / strip_length<T> * strip_pitch<T>, work,
                                        ahead);
      };
      add_tiles<mixes_lanes.value>(plan, 0, 0, plan.last_step, transform, sums);
    });
  }

  static void forward(const Sampling& plan, const Parts& x, i64 row, i64, i64 block, i64 first_tile, i64 last_tile,
                      T* sums) {
    const auto add = [&](const Sampling& held, const Matrix& array, i64 array_row, i64 first, i64 last) {
      forward(held, array, array_row, 1, block, first, last, sums);
    };
    for_each_stretch<T>(plan, x, row, block * plan.size, first_tile, last_tile, add);
  }

  static void adjoint(const Sampling& plan, const T* y, const Matrix& out, i64 row, i64 block, i64 first_tile,
                      i64 last_tile) {
    const i64 length = plan.length, strip = min(length, strip_length<T>);
    T* const tile = scratch<T>(Use::tile, tile_storage<T>(length));
    u64* const tile_signs = scratch<u64>(Use::small, plan.hadamard.sign_words);
    const bool direct = is_direct<T>(out);
    StripAhead ahead{tile, 0};
    for (i64 t = first_tile; t < last_tile; ++t) {
      if (span_in_block(plan, block, t * length, length).empty()) continue;
      find_tile_signs(plan, t, tile_signs);
      spread_kept(plan, y, tile_signs, tile, ahead);
      join_strips<T>(tile, length, {tile, strip_pitch<T>});
      for (i64 s = 0; s < length / strip; ++s) {
        const Span span = span_in_block(plan, block, t * length + s * strip, strip);
        if (span.empty()) continue;
        T* const work = tile + s * strip_pitch<T>;
        T* const to = direct && span.whole() ? pointer<T>(out, row, span.column - plan.start) : work;
        ahead = StripAhead::over<T>(out, row, span.last - plan.start, strip);
        strip_then_signs(plan, span, work, to, ahead);
        if (to == work) store_held(plan, work, span, out, row);
      }
    }
  }

 private:
  // Calls f with a compile-time constant: whether strips mix their lanes, or leave that to the kept rows.
  template <class F>
  static INLINE void with_lane_order(const Sampling& plan, const F& f) {
    if constexpr (prefers_late_lanes<T>) {
      if (plan.hadamard.late_lanes) return f(std::false_type{});
    }
    f(std::true_type{});
  }

  // transform(span, work, ahead) leaves a strip's transform in `work`, and says what to fetch next.
  template <bool MixesLanes, class Transform>
  static void add_tiles(const Sampling& plan, i64 block, i64 first_tile, i64 last_tile, const Transform& transform,
                        T* sums) {
    const i64 length = plan.length, strip = min(length, strip_length<T>);
    T* const tile = scratch<T>(Use::tile, tile_storage<T>(length) + pick_vectors * W);
    u64* const tile_signs = scratch<u64>(Use::small, plan.hadamard.sign_words);
    StripAhead ahead{tile, 0};
    for (i64 t = first_tile; t < last_tile; ++t) {
      if (span_in_block(plan, block, t * length, length).empty()) continue;
      for (i64 s = 0; s < length / strip; ++s) {
        const Span span = span_in_block(plan, block, t * length + s * strip, strip);
        T* const work = tile + s * strip_pitch<T>;
        if (span.empty()) clear(work, strip);
        else transform(span, work, ahead);
      }
      join_strips<T>(tile, length, {tile, strip_pitch<T>});
      find_tile_signs(plan, t, tile_signs);
      add_kept<MixesLanes>(plan, tile, tile_signs, sums, ahead);
    }
  }

  static void find_tile_signs(const Sampling& plan, i64 tile, u64* signs) {
    clear(signs, plan.hadamard.sign_words);
    for (u64 bits = tile; bits; bits &= bits - 1) {
      const u64* of_bit = plan.hadamard.tile_signs + __builtin_ctzll(bits) * plan.hadamard.sign_words;
      for (i64 i = 0, words = plan.hadamard.sign_words; i < words; ++i) signs[i] ^= of_bit[i];
    }
  }

  // The span's signs from a byte boundary: the table itself, or for an edge a copy in `spare`.
  static const std::uint8_t* aligned_signs(const Sampling& plan, const Span& span, std::uint32_t* spare) {
    if (span.whole() && span.column % 8 == 0) return plan.signs + (span.column - plan.origin) / 8;
    for (i64 i = 0; i < span.length; i += 32) spare[i / 32] = sign_bits(plan, span, span.column + i);
    return reinterpret_cast<const std::uint8_t*>(spare);
  }

  template <bool MixesLanes>
  static void signed_strip(const Sampling& plan, const Span& span, const T* from, T* work, StripAhead& ahead) {
    std::uint32_t spare[strip_length<T> / 32];
    const std::uint8_t* signs = aligned_signs(plan, span, spare);
    const auto read = [=](i64 i) { return flip<T>(load(from + i * W), signs, i); };
    transform_strip<T, MixesLanes>(span.length, read, work, work, ahead);
  }

  static void signed_narrow_strip(const Sampling& plan, const Span& span, NarrowStrip<T> narrow, const char* from,
                                  T* work, StripAhead& ahead) {
    std::uint32_t spare[strip_length<T> / 32];
    narrow(from, aligned_signs(plan, span, spare), work, ahead);
  }

  static void strip_then_signs(const Sampling& plan, const Span& span, T* work, T* to, StripAhead& shared_ahead) {
    std::uint32_t spare[strip_length<T> / 32];
    const std::uint8_t* signs = aligned_signs(plan, span, spare);
    StripAhead ahead = shared_ahead;
    with_strip_length<T>(span.length, [&](auto length) __attribute__((always_inline)) {
      finish_strip(length, work, work, ahead);
      neighbour_pass<T>(
          length, ahead, [=](i64 i) { return load(work + i * W); },
          [=](i64 i, Vec<T> v) { store(to + i * W, flip<T>(v, signs, i)); });
    });
    shared_ahead = ahead;
  }

  // A vector of kept rows, from a tile whose lanes are still to be mixed.
  static INLINE Vec<T> mixed_late(const T* tile, const std::int32_t* places) {
    Vec<T> terms[W];
    UNROLL for (int i = 0; i < W; ++i) terms[i] = load(tile + places[2 * i]) * load(lane_matrix<T>.entries + places[2 * i + 1]);
    return lane_sums(terms);
  }

  template <bool AreLanesMixed>
  static void add_kept(const Sampling& plan, const T* tile, const u64* tile_signs, T* sums, StripAhead ahead) {
    const auto* signs = reinterpret_cast<const std::uint8_t*>(tile_signs);
    const std::int32_t *positions = plan.positions, *bases = plan.hadamard.bases;
    const std::int32_t* late_lanes = plan.hadamard.late_lanes;
    const auto add = [=](i64 i) __attribute__((always_inline)) {
      const Vec<T> kept = AreLanesMixed ? pick(tile + bases[i], positions + i * W) : mixed_late(tile, late_lanes + 2 * i * W);
      store(sums + i * W, load(sums + i * W) + flip<T>(kept, signs, i));
    };
    constexpr int together = 4;
    i64 i = 0, count = plan.padded_m / W;
    for (; i + together <= count; i += together) {
    UNROLL for (int j = 0; j < together; ++j) add(i + j);
      ahead.step<64 * together>();
    }
    for (; i < count; ++i) add(i);
  }

  static void spread_kept(const Sampling& plan, const T* y, const u64* tile_signs, T* tile, StripAhead ahead) {
    const auto* signs = reinterpret_cast<const std::uint8_t*>(tile_signs);
    const std::int32_t *positions = plan.positions, *bases = plan.hadamard.bases;
    clear(tile, tile_storage<T>(plan.length));
    for (i64 i = 0, count = plan.padded_m / W; i < count; ++i) {
      T values[W];
      T* const base = tile + bases[i];
      store(values, flip<T>(load(y + i * W), signs, i));
      asm("" : "+m"(values));  // reloading beats extracting lane by lane
    UNROLL for (int lane = 0; lane < W; ++lane) base[positions[i * W + lane]] += values[lane];
      if (i % ahead.streams == 0) ahead.step<64>();
    }
  }
};

}  // namespace fastjl::TARGET
