// Words and Gaussian entries of a Philox stream, by the formulas of docs/reproducibility.md.
#pragma once
#include "elementary.h"
#include "staging.h"

namespace fastjl::TARGET {

INLINE void philox(const Stream& stream, u64 block, u64* words) {
  u64 c0 = block + 1, c1 = 0, c2 = stream.part, c3 = stream.label, k0 = stream.key[0], k1 = stream.key[1];
  UNROLL for (int round = 0; round < 10; ++round) {
    const auto p0 = static_cast<unsigned __int128>(0xD2E7470EE14C6C93) * c0;
    const auto p1 = static_cast<unsigned __int128>(0xCA5A826395121157) * c2;
    c0 = u64(p1 >> 64) ^ c1 ^ k0;
    c1 = u64(p1);
    c2 = u64(p0 >> 64) ^ c3 ^ k1;
    c3 = u64(p0);
    k0 += 0x9E3779B97F4A7C15;
    k1 += 0xBB67AE8584CAA73B;
  }
  words[0] = c0, words[1] = c1, words[2] = c2, words[3] = c3;
}

// The four words of each given block.
void philox_blocks(const Stream& stream, const u64* blocks, i64 count, u64* words) {
  parallel_items(count, 16, [&](i64 i) { philox(stream, blocks[i], words + 4 * i); });
}

// The same for `count` blocks in a row.
void philox_range(const Stream& stream, u64 first_block, i64 count, u64* words) {
  parallel_items(count, 32, [&](i64 i) { philox(stream, first_block + i, words + 4 * i); });
}

// Fills the one row of `out` with the stream's normals from number `first` on.
template <class T>
void normals(const Stream& stream, u64 first, double scale, const Matrix& out) {
  constexpr i64 batch = 512, D = lanes<double>;
  const i64 skipped = first % batch, end = skipped + out.columns;
  parallel_items(ceil_div(end, batch), 8 * batch, [&](i64 item) {
    u64 words[batch / 2];
    double radii[batch / 2], cosines[batch / 2], sines[batch / 2];
    T values[batch];
    for (i64 i = 0; i < batch / 8; ++i) philox(stream, (first / batch + item) * (batch / 8) + i, words + 4 * i);
    for (i64 i = 0; i < batch / 2; i += D) {
      const Words word = load(words + i);
      store(radii + i, -2 * logarithm((to_doubles(word >> 32) + 0.5) * 0x1p-32));
      Doubles cosine, sine;
      cos_sin(word << 32, cosine, sine);
      store(cosines + i, cosine);
      store(sines + i, sine);
    }
    for (i64 i = 0; i < batch / 2; ++i) {
      const double radius = __builtin_sqrt(radii[i]) * scale;
      values[2 * i] = T(radius * cosines[i]);
      values[2 * i + 1] = T(radius * sines[i]);
    }
    const i64 low = max(skipped, item * batch), high = min(end, (item + 1) * batch);
    store_span(values + low % batch, out, 0, low - skipped, high - low);
  });
}

}  // namespace fastjl::TARGET
