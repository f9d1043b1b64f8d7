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

typedef std::int32_t WordIndices __attribute__((vector_size(vector_bytes / 2)));  // one for each of a vector's words

// What a drawn matrix's entries follow from. Each entry of a column lies in its own band of rows, and
// the tables repeat for as many columns as a chunk has.
template <class T>
struct Bands {
  T size;  // of every entry
  i64 tallest;
  bool are_binary;  // all have the same height, which is a power of two
  std::int32_t* starts;
  double *heights, *inverses, *wraps;  // the last is 2^32 modulo the height

  INLINE bool fit_doubles() const { return tallest <= 1 << 20; }

  // start + (word / 2) % height from entry e on, with no division. Exact if the bands fit doubles.
  INLINE WordIndices rows_of(Words word, i64 e) const {
    const Doubles height = load(heights + e);
    const Doubles congruent = to_doubles(word >> 33) * load(wraps + e) + to_doubles(word >> 1 & 0xffffffff);
    const Doubles nearest_quotient = congruent * load(inverses + e) + 0x1p52 - 0x1p52;
    const Doubles rest = congruent - nearest_quotient * height;
    return read_as<WordIndices>(starts + e) + __builtin_convertvector(rest < 0 ? rest + height : rest, WordIndices);
  }
};

template <class T>
class EntryReader {
 public:
  const i64 chunk;   // the most columns to ask for at once
  Bands<T> bands{};  // unless the entries are stored

  explicit EntryReader(const Sparse& a)
      : chunk(a.indices ? sparse_chunk_columns
                        : max(lanes<T>, min(sparse_chunk_columns, drawn_chunk_entries / a.width))),
        a_(a) {
    if (a.indices) return;
    const i64 room = ceil_div(chunk * a.width + 16, 16) * 16;  // for whole blocks and vectors
    words_ = scratch<u64>(Use::joined, 6 * room);
    clear(words_, room);
    bands.size = T(1 / __builtin_sqrt(a.width)), bands.tallest = ceil_div(a.rows, a.width);
    bands.are_binary = a.rows % a.width == 0 && (bands.tallest & (bands.tallest - 1)) == 0;
    bands.heights = reinterpret_cast<double*>(words_ + room);
    bands.inverses = bands.heights + room, bands.wraps = bands.inverses + room;
    bands.starts = reinterpret_cast<std::int32_t*>(bands.wraps + room), indices_ = bands.starts + room;
    values_ = reinterpret_cast<T*>(indices_ + room);
    for (i64 band = 0; band < a.width; ++band) {
      const i64 start = band * a.rows / a.width, height = (band + 1) * a.rows / a.width - start;
      const double inverse = 1.0 / height, wrap = (i64(1) << 32) % height;
      for (i64 e = band; e < room; e += a.width)
        bands.starts[e] = start, bands.heights[e] = height, bands.inverses[e] = inverse, bands.wraps[e] = wrap;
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
    std::int32_t* __restrict const indices = indices_;
    T* __restrict const values = values_;
    const Bands<T> bands = this->bands;  // a local copy stays in registers
    for (i64 e = 0; e < count; ++e) values[e] = std::uint32_t(words[e]) & 1 ? -bands.size : bands.size;

    if (bands.are_binary) {
      const std::uint32_t mask = bands.tallest - 1;
      for (i64 e = 0; e < count; ++e) indices[e] = bands.starts[e] + (std::uint32_t(words[e]) >> 1 & mask);
    } else if (bands.fit_doubles()) {
      for (i64 e = 0; e < count; e += lanes<double>) {
        const WordIndices rows = bands.rows_of(load(words + e), e);
        std::memcpy(indices + e, &rows, sizeof rows);
      }
    } else {
      for (i64 e = 0; e < count; ++e) indices[e] = bands.starts[e] + (words[e] >> 1) % u64(bands.heights[e]);
    }
  }

  const Sparse& a_;
  u64* words_ = nullptr;
  std::int32_t* indices_ = nullptr;
  T* values_ = nullptr;
};

}  // namespace fastjl::TARGET
