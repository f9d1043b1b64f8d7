// A software pipeline for sparse/product.h: it adds one chunk of a generated matrix's columns while generating the
// next. Philox is limited by the multiplier and the additions by the cache, so interleaving them hides one behind the
// other. It serves the default of eight entries per column, where Philox runs in SIMD vectors.
#pragma once
#include "sparse/entries.h"

namespace fastjl::TARGET {

// `P` holds one number of type T for each point of a pack.
template <class T, class P>
class Overlap {
 public:
  static bool suits(const Sparse& a, const Bands<T>& bands) {
    return !a.indices && a.width == width && bands.fit_doubles();
  }

  Overlap(const Sparse& a, const Bands<T>& bands) : a_(a), bands_(bands) {}

  // Adds as many whole chunks as fit in [first, end), and returns the column after them. load_pack(pack, first, count)
  // returns those columns of a pack of points. `sums` holds one pack's sums after another's.
  template <class Load>
  i64 add_whole_chunks(i64 first, i64 end, i64 packs, const Load& load_pack, P* sums) const {
    if (first + chunk_columns > end) return first;
    Chunk chunks[2], *now = chunks, *next = chunks + 1;
    draw(first, *now, [] {});
    for (; first + chunk_columns <= end; first += chunk_columns, std::swap(now, next)) {
      const bool is_last = first + 2 * chunk_columns > end;
      for (i64 pack = 0; pack < packs; ++pack) {
        Adder adder{{now->offsets, now->values}, load_pack(pack, first, chunk_columns), sums + pack * a_.rows};
        if (pack == 0 && !is_last) draw(first + chunk_columns, *next, adder);
        else
          for (int j = 0; j < chunk_columns; ++j) adder();
      }
    }
    return first;
  }

 private:
  static constexpr int width = usual_sparse_width, chunk_columns = drawn_chunk_columns<T>(width);
  static constexpr int chunk_entries = chunk_columns * width, W = lanes<u64>;
  static_assert(chunk_entries % (8 * W) == 0, "eight vectors of words are drawn at a time");

  struct alignas(64) Chunk {
    std::int32_t offsets[chunk_entries];  // into the sums, in bytes, which saves a shift for each entry
    T values[chunk_entries];
  };

  // Each call adds the next column.
  struct Adder {
    Entries<T> entries;
    const P* points;
    P* sums;

    INLINE void operator()() { entries.template add_next<width, 1>(*points++, sums); }
  };

  // Generates the chunk that starts at column `first`, and calls meanwhile() once for each of its columns.
  template <class Meanwhile>
  __attribute__((noinline)) void draw(i64 first, Chunk& chunk, Meanwhile meanwhile) const {
    const Stream stream = a_.stream;  // local copies stay in registers
    const Bands<T> bands = bands_;
    // `suits` has checked this; saying so removes the code for divisions.
    if (!bands.fit_doubles()) __builtin_unreachable();
    const u64 first_block = u64(a_.first_column + first) * (width / 4);
    for (int e = 0; e < chunk_entries; e += 8 * W) {
      Words words[8];
      draw_eight_vectors(stream, first_block + e / 4, words, [&](int vector) __attribute__((always_inline)) {
        if (vector * W % width == 0) meanwhile();
      });
      UNROLL
      for (int i = 0; i < 8; i += 2)
        bands.template decode<sizeof(P)>(words + i, 0, chunk.offsets + e + i * W, chunk.values + e + i * W);
    }
  }

  const Sparse& a_;
  const Bands<T>& bands_;
};

}  // namespace fastjl::TARGET
