// The entries of a sparse matrix, a few columns at a time: stored, or drawn by the formula of
// sparse_sign in docs/reproducibility.md.
#pragma once
#include "common/philox.h"

namespace fastjl::TARGET {

template <class T>
struct Entries {
  const std::int32_t* indices;
  const T* values;

  // Adds the next `Count` entries times `point` to their sums. An index counts `Unit` bytes.
  template <int Count, int Unit, class P>
  INLINE void add_next(P point, P* sums) {
    UNROLL for (int e = 0; e < Count; ++e)
      *reinterpret_cast<P*>(reinterpret_cast<char*>(sums) + i64(indices[e]) * Unit) += point * values[e];
    indices += Count, values += Count;
  }
};

constexpr int usual_sparse_width = 8;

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

  // The entries from e on that two vectors of words stand for. Each row is multiplied by `Factor`.
  template <int Factor>
  INLINE void decode(const Words* words, i64 e, std::int32_t* indices, T* values) const {
    using Halves = Vec<std::uint32_t>;
    const Halves lower = even_lanes(Halves(words[0]), Halves(words[1]), Lanes<Halves>{});
    const auto sizes = Vec<Word<T>>(Vec<T>{} + size);  // a word's lowest bit becomes their sign
    if constexpr (sizeof(T) == 4) store(values, Vec<T>(sizes | lower << 31));
    else store(values, Vec<T>(sizes | words[0] << 63)), store(values + lanes<T>, Vec<T>(sizes | words[1] << 63));

    if (are_binary) {
      const Halves rows = read_as<Halves>(starts + e) | (lower >> 1 & std::uint32_t(tallest - 1));
      return store(indices, Vec<std::int32_t>(rows * Factor));
    }
    UNROLL for (int at = 0; at < 2 * lanes<u64>; at += lanes<u64>) {
      const Words word = words[at / lanes<u64>];
      const WordIndices rows = (fit_doubles() ? rows_of(word, e + at) : rows_by_division(word, e + at)) * Factor;
      std::memcpy(indices + at, &rows, sizeof rows);
    }
  }

 private:
  // start + (word / 2) % height, from entry e on.
  INLINE WordIndices rows_by_division(Words word, i64 e) const {
    WordIndices rows{};
    for (int i = 0; i < lanes<u64>; ++i) rows[i] = starts[e + i] + (word[i] >> 1) % u64(heights[e + i]);
    return rows;
  }

  // The same with no division. Exact if the bands fit doubles.
  INLINE WordIndices rows_of(Words word, i64 e) const {
    const Doubles height = load(heights + e);
    const Doubles congruent = to_doubles(word >> 33) * load(wraps + e) + to_doubles(word >> 1 & 0xffffffff);
    const Doubles nearest_quotient = congruent * load(inverses + e) + 0x1p52 - 0x1p52;
    const Doubles rest = congruent - nearest_quotient * height;
    return read_as<WordIndices>(starts + e) + __builtin_convertvector(rest < 0 ? rest + height : rest, WordIndices);
  }
};

// How many columns of `width` entries are drawn at once.
template <class T>
constexpr i64 drawn_chunk_columns(i64 width) {
  return max(lanes<T>, min(sparse_chunk_columns, drawn_chunk_entries / width));
}

template <class T>
class EntryReader {
 public:
  const i64 chunk;   // the most columns to ask for at once
  Bands<T> bands{};  // unless the entries are stored

  explicit EntryReader(const Sparse& a)
      : chunk(a.indices ? sparse_chunk_columns : drawn_chunk_columns<T>(a.width)),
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
    for (i64 e = 0; e < count; e += 2 * lanes<u64>) {
      const Words pair[2] = {load(words + e), load(words + e + lanes<u64>)};
      bands.template decode<1>(pair, e, indices + e, values + e);
    }
  }

  const Sparse& a_;
  u64* words_ = nullptr;
  std::int32_t* indices_ = nullptr;
  T* values_ = nullptr;
};

}  // namespace fastjl::TARGET
