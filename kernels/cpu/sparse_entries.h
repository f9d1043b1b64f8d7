// The entries of a sparse matrix, a few columns at a time: stored, or drawn by the formula of
// sparse_sign in docs/reproducibility.md.
#pragma once
#include "philox.h"

namespace fastjl::TARGET {

template <class T>
struct Entries {
  const std::int32_t* indices;
  const T* values;
};

template <class T>
class EntryReader {
 public:
  const i64 chunk;  // the most columns to ask for at once

  explicit EntryReader(const Sparse& a)
      : chunk(a.indices ? sparse_chunk_columns
                        : max(lanes<T>, min(sparse_chunk_columns, drawn_chunk_entries / a.width))),
        a_(a) {
    if (a.indices) return;
    const i64 room = ceil_div(chunk * a.width + 16, 16) * 16;  // for whole blocks and vectors
    words_ = scratch<u64>(Use::joined, 6 * room);
    clear(words_, room);
    heights_ = reinterpret_cast<double*>(words_ + room), inverses_ = heights_ + room, wraps_ = inverses_ + room;
    starts_ = reinterpret_cast<std::int32_t*>(wraps_ + room), indices_ = starts_ + room;
    values_ = reinterpret_cast<T*>(indices_ + room);
    for (i64 band = 0; band < a.width; ++band) {
      const i64 start = band * a.rows / a.width, height = (band + 1) * a.rows / a.width - start;
      const double inverse = 1.0 / height, wrap = (i64(1) << 32) % height;
      for (i64 e = band; e < room; e += a.width)
        starts_[e] = start, heights_[e] = height, inverses_[e] = inverse, wraps_[e] = wrap;
    }
  }

  // Valid until the next call.
  INLINE Entries<T> read(i64 first, i64 count) {
    if (a_.indices) return {a_.indices + first * a_.width, static_cast<const T*>(a_.values) + first * a_.width};
    draw((a_.first_column + first) * a_.width, count * a_.width);
    return {indices_, values_};
  }

 private:
  __attribute__((noinline)) void draw(u64 first, i64 count) {
    draw_blocks(a_.stream, first / 4, ceil_div(first % 4 + count, 4), words_);
    const u64* __restrict const words = words_ + first % 4;
    const std::int32_t* __restrict const starts = starts_;
    std::int32_t* __restrict const indices = indices_;
    T* __restrict const values = values_;
    const T size = T(1 / __builtin_sqrt(a_.width));
    for (i64 e = 0; e < count; ++e) values[e] = std::uint32_t(words[e]) & 1 ? -size : size;

    const std::uint32_t tallest = ceil_div(a_.rows, a_.width);
    if (a_.rows % a_.width == 0 && (tallest & (tallest - 1)) == 0) {
      for (i64 e = 0; e < count; ++e) indices[e] = starts[e] + (std::uint32_t(words[e]) >> 1 & (tallest - 1));
    } else if (tallest <= 1 << 20) {
      add_remainders(words, count);
    } else {
      for (i64 e = 0; e < count; ++e) indices[e] = starts[e] + (words[e] >> 1) % u64(heights_[e]);
    }
  }

  // start + (word / 2) % height, with no division. For heights up to 2^20, every step is exact in doubles.
  INLINE void add_remainders(const u64* words, i64 count) {
    typedef std::int32_t Indices __attribute__((vector_size(vector_bytes / 2)));
    const double *heights = heights_, *inverses = inverses_, *wraps = wraps_;
    const std::int32_t* const starts = starts_;
    std::int32_t* const indices = indices_;
    for (i64 e = 0; e < count; e += lanes<double>) {
      const Words word = load(words + e);
      const Doubles height = load(heights + e);
      const Doubles congruent = to_doubles(word >> 33) * load(wraps + e) + to_doubles(word >> 1 & 0xffffffff);
      const Doubles nearest_quotient = congruent * load(inverses + e) + 0x1p52 - 0x1p52;
      const Doubles rest = congruent - nearest_quotient * height;
      const Indices found =
          read_as<Indices>(starts + e) + __builtin_convertvector(rest < 0 ? rest + height : rest, Indices);
      std::memcpy(indices + e, &found, sizeof found);
    }
  }

  const Sparse& a_;
  u64* words_ = nullptr;
  std::int32_t* indices_ = nullptr;
  T* values_ = nullptr;
  // For each entry of a chunk, of its band of rows. `wraps_` is 2^32 modulo the height.
  std::int32_t* starts_ = nullptr;
  double *heights_ = nullptr, *inverses_ = nullptr, *wraps_ = nullptr;
};

}  // namespace fastjl::TARGET
