// Sign flip, Hadamard transform and subsample in one read of the input, and the adjoint.
//
// H_P is the Kronecker product of H_(P/L) and H_L. So output k is the sum over tiles t of
// (-1)^popcount(t & k / L) times entry k mod L of that tile's own transform.
#pragma once
#include "butterflies.h"
#include "window.h"

namespace fastjl::TARGET {

template <class T>
struct Hadamard {
  static constexpr int W = lanes<T>;

  // Interleaved rows are staged together, as many as fit L2.
  static i64 group_rows(const Sampling& plan) { return max(W, (1 << 19) / sizeof(T) / max(plan.length, 1024)); }

  static void forward(const Sampling& plan, const Matrix& x, i64 row, i64 rows, i64 block, i64 first_tile,
                      i64 last_tile, T* sums) {
    const i64 length = plan.length, strip = min(length, strip_length<T>), pitch = length + 64 / sizeof(T);
    T* const tile = scratch<T>(Slot::tile, tile_storage<T>(length));
    u64* const tile_signs = scratch<u64>(Slot::small, plan.plane_words);
    T* const staged = rows > 1 ? scratch<T>(Slot::staged, rows * pitch) : nullptr;
    const bool direct = is_direct<T>(x), contiguous = x.column_stride == x.item_size;
    ReadAhead ahead;
    for (i64 t = first_tile; t < last_tile; ++t) {
      const Run whole_tile = run_of(plan, block, t * length, length);
      if (whole_tile.empty()) continue;
      if (staged) load_padded(plan, x, row, rows, whole_tile, staged, pitch);
      find_tile_signs(plan, t, tile_signs);
      for (i64 r = 0; r < rows; ++r) {
        for (i64 s = 0; s < length / strip; ++s) {
          const Run run = run_of(plan, block, t * length + s * strip, strip);
          T* const work = tile + s * strip_pitch<T>;
          if (run.empty()) {
            clear(work, strip);
            continue;
          }
          const T* from = work;
          if (staged) from = staged + r * pitch + s * strip;
          else if (direct && run.whole()) from = pointer<T>(x, row, run.column - plan.start);
          else load_padded(plan, x, row, 1, run, work, 0);
          if (!staged && contiguous) ahead = {address(x, row, run.last - plan.start), 0, strip * x.item_size};
          signed_strip(plan, run, from, work, ahead);
        }
        join_strips<T>(tile, length, {tile, strip_pitch<T>}, ahead);
        add_kept(plan, tile, tile_signs, sums + r * plan.sums, ahead);
      }
    }
  }

  static void adjoint(const Sampling& plan, const T* y, const Matrix& out, i64 row, i64 block, i64 first_tile,
                      i64 last_tile) {
    const i64 length = plan.length, strip = min(length, strip_length<T>);
    T* const tile = scratch<T>(Slot::tile, tile_storage<T>(length));
    u64* const tile_signs = scratch<u64>(Slot::small, plan.plane_words);
    const bool direct = is_direct<T>(out);
    ReadAhead ahead;
    for (i64 t = first_tile; t < last_tile; ++t) {
      const Run whole_tile = run_of(plan, block, t * length, length);
      if (whole_tile.empty()) continue;
      if (direct) ahead = {address(out, row, whole_tile.first - plan.start), 0, strip_bytes};
      find_tile_signs(plan, t, tile_signs);
      spread_kept(plan, y, tile_signs, tile, ahead);
      join_strips<T>(tile, length, {tile, strip_pitch<T>}, ahead);
      for (i64 s = 0; s < length / strip; ++s) {
        const Run run = run_of(plan, block, t * length + s * strip, strip);
        if (run.empty()) continue;
        T* const work = tile + s * strip_pitch<T>;
        T* const to = direct && run.whole() ? pointer<T>(out, row, run.column - plan.start) : work;
        if (direct) ahead = {address(out, row, run.last - plan.start), 0, strip_bytes};
        strip_then_signs(plan, run, work, to, ahead);
        if (to == work) store_held(plan, work, run, out, row);
      }
    }
  }

 private:
  static INLINE Run run_of(const Sampling& plan, i64 block, i64 offset, i64 length) {
    return clip(plan, block * plan.size + offset, length, 0, (block + 1) * plan.size);
  }

  static void find_tile_signs(const Sampling& plan, i64 tile, u64* signs) {
    clear(signs, plan.plane_words);
    for (u64 bits = tile; bits; bits &= bits - 1) {
      const u64* plane = plan.planes + __builtin_ctzll(bits) * plan.plane_words;
      for (i64 i = 0, words = plan.plane_words; i < words; ++i) signs[i] ^= plane[i];
    }
  }

  // The run's signs from a byte boundary: the table itself, or for an edge a copy in `spare`.
  static const std::uint8_t* aligned_signs(const Sampling& plan, const Run& run, std::uint32_t* spare) {
    if (run.whole() && run.column % 8 == 0) return plan.signs + (run.column - plan.origin) / 8;
    for (i64 i = 0; i < run.length; i += 32) spare[i / 32] = sign_bits(plan, run, run.column + i);
    return reinterpret_cast<const std::uint8_t*>(spare);
  }

  static void signed_strip(const Sampling& plan, const Run& run, const T* from, T* work, ReadAhead& ahead) {
    std::uint32_t spare[strip_length<T> / 32];
    const std::uint8_t* signs = aligned_signs(plan, run, spare);
    const auto read = [=](i64 i) { return flip<T>(load(from + i * W), vector_bits<T>(signs, i)); };
    transform_strip(run.length, read, work, work, ahead);
  }

  static void strip_then_signs(const Sampling& plan, const Run& run, T* work, T* to, ReadAhead& read_ahead) {
    std::uint32_t spare[strip_length<T> / 32];
    const std::uint8_t* signs = aligned_signs(plan, run, spare);
    ReadAhead ahead = read_ahead;
    with_strip_length<T>(run.length, [&](auto length) __attribute__((always_inline)) {
      const i64 width = min(length, W << radix_levels);
      column_passes<T>({work, width}, {work, width}, {work, width}, log2_of(length / width), width, ahead);
      neighbour_pass<T>(
          length, ahead, [=](i64 i) { return load(work + i * W); },
          [=](i64 i, Vec<T> v) { store(to + i * W, flip<T>(v, vector_bits<T>(signs, i))); });
    });
  }

  static void add_kept(const Sampling& plan, const T* tile, const u64* tile_signs, T* sums, ReadAhead ahead) {
    const auto* signs = reinterpret_cast<const std::uint8_t*>(tile_signs);
    const std::int32_t* positions = plan.positions;
    for (i64 i = 0, count = plan.padded_m / W; i < count; ++i) {
      const Vec<T> kept = load_indexed(tile, positions + i * W);
      store(sums + i * W, load(sums + i * W) + flip<T>(kept, vector_bits<T>(signs, i)));
      ahead.step<64>();
    }
  }

  static void spread_kept(const Sampling& plan, const T* y, const u64* tile_signs, T* tile, ReadAhead&) {
    const auto* signs = reinterpret_cast<const std::uint8_t*>(tile_signs);
    const std::int32_t* positions = plan.positions;
    clear(tile, tile_storage<T>(plan.length));
    for (i64 i = 0, count = plan.padded_m / W; i < count; ++i) {
      T values[W];
      store(values, flip<T>(load(y + i * W), vector_bits<T>(signs, i)));
      asm("" : "+m"(values));  // reloading beats extracting lane by lane
      UNROLL for (int lane = 0; lane < W; ++lane) tile[positions[i * W + lane]] += values[lane];
    }
  }
};

}  // namespace fastjl::TARGET
