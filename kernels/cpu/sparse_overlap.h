// Adds one chunk of a drawn sparse matrix's columns while the next is drawn. Drawing waits for arithmetic
// and adding for the cache, so each fills the other's gaps.
//
// Only for AVX-512 and the usual eight entries per column, whose words then fill one vector.
#pragma once
#include "sparse_entries.h"

namespace fastjl::TARGET {

#if defined(__AVX512F__)
// `P` is a pack of points, each of the type T.
template <class T, class P>
class Overlap {
 public:
  static bool suits(const Sparse& a, const Bands<T>& bands) {
    return !a.indices && a.width == width && bands.fit_doubles();
  }

  Overlap(const Sparse& a, const Bands<T>& bands) : a_(a), bands_(bands) {}

  // Returns the column that the whole chunks reach. load_pack(pack, first, count) gives a pack's points.
  // The packs' sums follow one another.
  template <class Load>
  i64 add_whole_chunks(i64 first, i64 end, i64 packs, const Load& load_pack, P* sums) const {
    if (first + chunk_columns > end) return first;
    Chunk chunks[2], *now = chunks, *next = chunks + 1;
    draw(first, *now, [] {});
    for (; first + chunk_columns <= end; first += chunk_columns, std::swap(now, next)) {
      const bool is_last = first + 2 * chunk_columns > end;
      for (i64 pack = 0; pack < packs; ++pack) {
        Adder adder{now->offsets, now->values, load_pack(pack, first, chunk_columns), sums + pack * a_.rows};
        if (pack == 0 && !is_last) draw(first + chunk_columns, *next, adder);
        else
          for (int j = 0; j < chunk_columns; ++j) adder();
      }
    }
    return first;
  }

 private:
  static constexpr int width = 8, chunk_columns = drawn_chunk_entries / width;

  struct alignas(64) Chunk {
    std::uint32_t offsets[drawn_chunk_entries];  // of the sums, in bytes: that spares each entry a shift
    T values[drawn_chunk_entries];
  };

  // Each call adds the next column.
  struct Adder {
    const std::uint32_t* offsets;
    const T* values;
    const P* points;
    P* sums;

    INLINE void operator()() {
      const P point = *points++;
      UNROLL for (int e = 0; e < width; ++e) *reinterpret_cast<P*>(reinterpret_cast<char*>(sums) + offsets[e]) += point * values[e];
      offsets += width, values += width;
    }
  };

  // meanwhile() is called once for each column.
  template <class Meanwhile>
  __attribute__((noinline)) void draw(i64 first, Chunk& chunk, Meanwhile meanwhile) const {
    const Stream stream = a_.stream;  // local copies stay in registers
    const Bands<T> bands = bands_;
    const u64 first_block = u64(a_.first_column + first) * (width / 4);
    for (int e = 0; e < drawn_chunk_entries; e += 8 * width) {
      Words columns[8];
      draw_eight_vectors(stream, first_block + e / 4, columns, [&]() __attribute__((always_inline)) { meanwhile(); });
      if (bands.are_binary) decode_binary(bands, columns, chunk.offsets + e, chunk.values + e);
      else decode(bands, columns, chunk.offsets + e, chunk.values + e);
    }
  }

  static INLINE void decode(const Bands<T>& bands, const Words* columns, std::uint32_t* offsets, T* values) {
    UNROLL for (int j = 0; j < 8; ++j) {
      const WordIndices bytes = bands.rows_of(columns[j], 0) * int(sizeof(P));
      const u64 signs = _mm512_test_epi64_mask(__m512i(columns[j]), _mm512_set1_epi64(1));
      const Vec<T> flipped = flip<T>(Vec<T>{} + bands.size, signs);
      std::memcpy(offsets + j * width, &bytes, sizeof bytes);
      std::memcpy(values + j * width, &flipped, width * sizeof(T));
    }
  }

  // Only the words' lower halves matter here, so a vector holds two columns.
  static INLINE void decode_binary(const Bands<T>& bands, const Words* columns, std::uint32_t* offsets, T* values) {
    using Halves = Vec<std::uint32_t>;
    constexpr std::uint32_t sum_bytes = sizeof(P);
    const Halves starts = read_as<Halves>(bands.starts) * sum_bytes;
    const std::uint32_t mask = (bands.tallest - 1) * sum_bytes;
    UNROLL for (int j = 0; j < 8; j += 2) {
      const Halves words = shuffle<0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30>(Halves(columns[j]), Halves(columns[j + 1]));
      const u64 signs = _mm512_test_epi32_mask(__m512i(words), _mm512_set1_epi32(1));
      store(offsets + j * width, starts | (words * (sum_bytes / 2) & mask));
      UNROLL for (int e = 0; e < 2 * width; e += lanes<T>) store(values + j * width + e, flip<T>(Vec<T>{} + bands.size, signs >> e));
    }
  }

  const Sparse& a_;
  const Bands<T>& bands_;
};
#endif

}  // namespace fastjl::TARGET
