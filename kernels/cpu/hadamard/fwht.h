// The full Walsh-Hadamard transform of each row.
#pragma once
#include "common/staging.h"
#include "hadamard/butterflies.h"

namespace fastjl::TARGET {

template <class T>
void fwht_below_one_vector(const Matrix& x, i64 row, T* out, T scale) {
  T padded[lanes<T>] = {};
  load_span(x, row, 0, x.columns, padded);
  Vec<T> v = load(padded) * scale;
  lane_butterflies<1>(&v, Lanes<Vec<T>>{});
  std::memcpy(out, &v, x.columns * sizeof(T));
}

template <class T>
void fwht_tile(const Matrix& x, i64 row, i64 column, i64 length, T* out, T scale) {
  const i64 strip = min(length, strip_length<T>);
  const bool direct = is_direct<T>(x);
  T* const tile = scratch<T>(Use::tile, tile_storage<T>(length));
  for (i64 s = 0; s < length / strip; ++s) {
    T* const work = tile + s * strip_pitch<T>;
    const T* from = direct ? pointer<T>(x, row, column + s * strip) : work;
    if (!direct) load_span(x, row, column + s * strip, strip, work);
    const bool is_last = row + 1 == x.rows && column + (s + 1) * strip == x.columns;
    StripAhead ahead = is_last ? StripAhead{work, 0} : StripAhead::over<T>(x, row, column + (s + 1) * strip, strip);
    const auto read = [=](i64 i) { return load(from + i * lanes<T>) * scale; };
    transform_strip(strip, read, work, strip == length ? out : work, ahead);
  }
  join_strips<T>(tile, length, {out, strip_length<T>});
}

// The levels that join finished transforms of `done` numbers in each row. A trip through memory does two
// passes, on panels that fit L2.
template <class T>
void finish_fwht(const Matrix& out, i64 done) {
  for (const i64 n = out.columns; done < n;) {
    const int levels = min(2 * radix_levels, log2_of(n / done));
    const i64 width = min(done, fwht_panel_bytes / sizeof(T) >> levels), pitch = width + cache_line_bytes / sizeof(T);
    const i64 panels = n / width >> levels;
    parallel_items(out.rows * panels, width << levels, [&](i64 item) {
      const i64 offset = item % panels * width;
      const Rows<T> rows{pointer<T>(out, item / panels, (offset / done * done << levels) + offset % done), done};
      transform_lines<T>(rows, {scratch<T>(Use::staged, pitch << levels), pitch}, rows, levels, width);
    });
    done <<= levels;
  }
}

template <class T>
void fwht(const Matrix& x, const Matrix& out, double scale) {
  const i64 n = x.columns;
  if (n < lanes<T>)
    return parallel_items(x.rows, lanes<T>,
                          [&](i64 row) { fwht_below_one_vector<T>(x, row, pointer<T>(out, row, 0), scale); });

  const i64 length = min(n, strip_length<T> << radix_levels), tiles = n / length;
  parallel_items(x.rows * tiles, length, [&](i64 item) {
    const i64 row = item / tiles, column = item % tiles * length;
    fwht_tile<T>(x, row, column, length, pointer<T>(out, row, column), scale);
  });
  finish_fwht<T>(out, length);
}

}  // namespace fastjl::TARGET
