// Software prefetching. The butterfly loops call `step` as they go, which requests a few cache lines of the upcoming
// input. That keeps memory busy while the current tile is being transformed.
#pragma once
#include "common/staging.h"

namespace fastjl::TARGET {

// Prefetches contiguous input, at `Streams` evenly spaced positions at once.
template <int Streams, Cache Into = Cache::l2>
struct StreamPrefetcher {
  static constexpr int streams = Streams;

  const void* base;
  i64 pace;         // bytes to advance for each 64 bytes that the kernel processes. 0 turns it off
  i64 spacing = 0;  // bytes from one stream to the next
  i64 done = 0;

  // Prefetches the `count` numbers from x[row, column] on. It does nothing useful for a strided row.
  template <class T>
  static INLINE StreamPrefetcher over(const Matrix& x, i64 row, i64 column, i64 count = 0) {
    if (x.column_stride != x.item_size) return {address(x, row, column), 0};
    return {address(x, row, column), 64 * x.item_size / i64(sizeof(T)), count * x.item_size / Streams};
  }

  // To be called for every `Bytes` that the kernel processes.
  template <int Bytes>
  INLINE void step() {
    UNROLL
    for (int i = 0; i < Bytes; i += 64 * Streams, done += pace) {
      UNROLL
      for (int stream = 0; stream < Streams; ++stream) prefetch<Into>(base, done + stream * spacing);
    }
  }
};

using Prefetcher = StreamPrefetcher<1>;
using SubtilePrefetcher = StreamPrefetcher<prefetch_streams>;

// Prefetches the next `count` columns of interleaved points. One column of `rows` points is a short contiguous line.
struct LinePrefetcher {
  const char* base;
  i64 stride, last_byte, lines_left, line, at = 0;

  INLINE LinePrefetcher(const Matrix& x, i64 row, i64 rows, i64 column, i64 count)
      : base(address(x, row, 0)),
        stride(x.column_stride),
        lines_left(x.row_stride == x.item_size ? count : 0),
        line(column * stride) {
    // If the stride is a multiple of a cache line, all lines are aligned alike and span the same number of cache lines.
    // Otherwise allow for one more.
    const i64 before = reinterpret_cast<std::uintptr_t>(base) % cache_line_bytes;
    last_byte = rows * x.item_size - 1 + (stride % cache_line_bytes ? cache_line_bytes - 1 : before);
  }

  template <int Bytes>
  INLINE void step() {
    UNROLL
    for (int i = 0; i < Bytes; i += 64) {
      if (!lines_left) return;
      prefetch(base, line + at);
      if ((at += 64) > last_byte) at = 0, line += stride, --lines_left;
    }
  }
};

struct NoPrefetcher {
  template <int Bytes>
  INLINE void step() {}
};

}  // namespace fastjl::TARGET
