// The full Walsh-Hadamard transform of each row: out[k] = scale * sum over j of (-1)^popcount(j & k) x[j].
//
// The rows of `out` are contiguous, and `out` may be x. Tiles that fit L2 are transformed first. The stages between
// tiles then run in place on `out`.
#pragma once
#include "common/staging.h"
#include "hadamard/butterflies.h"

namespace fastjl::TARGET {

template <class T>
void fwht_below_one_vector(const Matrix& x, i64 row, T* out, T scale) {
  T padded[lanes<T>] = {};
  load_row(x, row, 0, x.columns, padded);
  Vec<T> v = load(padded) * scale;
  lane_butterflies<1>(&v, Lanes<Vec<T>>{});
  std::memcpy(out, &v, x.columns * sizeof(T));
}

template <class T>
void fwht_tile(const Matrix& x, i64 row, i64 column, i64 length, T* out, T scale) {
  const i64 subtile = min(length, subtile_length<T>);
  const bool direct = is_direct<T>(x);
  T* const tile = scratch<T>(Use::tile, tile_storage<T>(length));
  for (i64 s = 0; s < length / subtile; ++s) {
    T* const work = tile + s * subtile_pitch<T>;
    const T* from = direct ? pointer<T>(x, row, column + s * subtile) : work;
    if (!direct) load_row(x, row, column + s * subtile, subtile, work);
    const bool is_last = row + 1 == x.rows && column + (s + 1) * subtile == x.columns;
    SubtilePrefetcher prefetcher =
        is_last ? SubtilePrefetcher{work, 0} : SubtilePrefetcher::over<T>(x, row, column + (s + 1) * subtile, subtile);
    const auto read = [=](i64 i) { return load(from + i * lanes<T>) * scale; };
    transform_subtile(subtile, read, work, subtile == length ? out : work, prefetcher);
  }
  join_subtiles<T>(tile, length, {out, subtile_length<T>});
}

// The remaining stages, once each row holds finished transforms of `done` numbers. Each trip through memory does two
// register passes, on panels that fit L2.
template <class T>
void finish_fwht(const Matrix& out, i64 done) {
  for (const i64 n = out.columns; done < n;) {
    const int stages = min(2 * radix_stages, log2_of(n / done));
    const i64 width = min(done, fwht_panel_bytes / sizeof(T) >> stages), pitch = width + cache_line_bytes / sizeof(T);
    const i64 panels = n / width >> stages;
    parallel_items(out.rows * panels, width << stages, [&](i64 item) {
      const i64 offset = item % panels * width;
      const Rows<T> rows{pointer<T>(out, item / panels, (offset / done * done << stages) + offset % done), done};
      transform_lines<T>(rows, {scratch<T>(Use::staged, pitch << stages), pitch}, rows, stages, width);
    });
    done <<= stages;
  }
}

template <class T>
void fwht(const Matrix& x, const Matrix& out, double scale) {
  const i64 n = x.columns;
  if (n < lanes<T>)
    return parallel_items(x.rows, lanes<T>,
                          [&](i64 row) { fwht_below_one_vector<T>(x, row, pointer<T>(out, row, 0), scale); });

  const i64 length = min(n, subtile_length<T> << radix_stages), tiles = n / length;
  parallel_items(x.rows * tiles, length, [&](i64 item) {
    const i64 row = item / tiles, column = item % tiles * length;
    fwht_tile<T>(x, row, column, length, pointer<T>(out, row, column), scale);
  });
  finish_fwht<T>(out, length);
}

}  // namespace fastjl::TARGET
