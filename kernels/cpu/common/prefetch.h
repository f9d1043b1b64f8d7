// Fetches upcoming input a few lines at a time from inside the arithmetic, so that memory
// stays busy while a tile is being transformed.
#pragma once
#include "common/staging.h"

namespace fastjl::TARGET {

// It walks through `Streams` equal parts of the input side by side.
template <int Streams>
struct ReadAheadIn {
  static constexpr int streams = Streams;

  const void* base;
  i64 pace;      // bytes of input per 64 bytes of work; 0 stays put
  i64 part = 0;  // bytes from one stream to the next
  i64 done = 0;

  // For `count` numbers from x[row, column] on, if the row is contiguous.
  template <class T>
  static INLINE ReadAheadIn over(const Matrix& x, i64 row, i64 column, i64 count = 0) {
    if (x.column_stride != x.item_size) return {address(x, row, column), 0};
    return {address(x, row, column), 64 * x.item_size / i64(sizeof(T)), count * x.item_size / Streams};
  }

  template <int Bytes>
  INLINE void step() {
    UNROLL for (int i = 0; i < Bytes; i += 64 * Streams, done += pace) {
      UNROLL for (int stream = 0; stream < Streams; ++stream) prefetch(base, done + stream * part);
    }
  }
};

using ReadAhead = ReadAheadIn<1>;
// Memory delivers several pages at once faster than one. Only AVX-512 is quick enough to notice.
using StripAhead = ReadAheadIn<vector_bytes == 64 ? 4 : 1>;

// For interleaved points: the next `count` columns of some rows, each a short line in memory.
struct LinesAhead {
  const char* base;
  i64 stride, last_byte, lines_left, line, at = 0;

  INLINE LinesAhead(const Matrix& x, i64 row, i64 rows, i64 column, i64 count)
      : base(address(x, row, 0)),
        stride(x.column_stride),
        lines_left(x.row_stride == x.item_size ? count : 0),
        line(column * stride) {
    // Where lines begin alike, the first cache line is the same for all, and none is fetched in vain.
    const i64 before = reinterpret_cast<std::uintptr_t>(base) % cache_line_bytes;
    last_byte = rows * x.item_size - 1 + (stride % cache_line_bytes ? cache_line_bytes - 1 : before);
  }

  template <int Bytes>
  INLINE void step() {
    UNROLL for (int i = 0; i < Bytes; i += 64) {
      if (!lines_left) return;
      prefetch(base, line + at);
      if ((at += 64) > last_byte) at = 0, line += stride, --lines_left;
    }
  }
};

struct NoReadAhead {
  template <int Bytes>
  INLINE void step() {}
};

}  // namespace fastjl::TARGET
