// Random words and Gaussian numbers from Philox4x64-10, by the formulas of docs/reproducibility.md. Each value of the
// counter, a block, gives four 64-bit words.
#pragma once
#include "common/staging.h"
#include "simd/wide_product.h"

namespace fastjl::TARGET {

// Computes `Count` blocks in an interleaved order, to hide the multiplier's latency. `Counter` is u64, or Words for a
// block in each lane. The last eight rounds call meanwhile(0) to meanwhile(7), with which a caller can overlap other
// work.
template <int Count, class Counter, class Meanwhile>
INLINE void philox(const Stream& stream, const Counter* blocks, Counter (*words)[4], const Meanwhile& meanwhile) {
  Counter c[Count][4];
  UNROLL
  for (int i = 0; i < Count; ++i)
    c[i][0] = blocks[i] + 1, c[i][1] = Counter{}, c[i][2] = Counter{} + stream.substream,
    c[i][3] = Counter{} + stream.label;
  u64 k0 = stream.key[0], k1 = stream.key[1];
  UNROLL
  for (int round = 0; round < 10; ++round) {
    UNROLL
    for (int i = 0; i < Count; ++i) {
      Counter high0, low0, high1, low1;
      wide_product(0xD2E7470EE14C6C93, c[i][0], high0, low0);
      wide_product(0xCA5A826395121157, c[i][2], high1, low1);
      c[i][0] = high1 ^ c[i][1] ^ k0, c[i][1] = low1;
      c[i][2] = high0 ^ c[i][3] ^ k1, c[i][3] = low0;
    }
    if (round >= 2) meanwhile(round - 2);
    k0 += 0x9E3779B97F4A7C15;
    k1 += 0xBB67AE8584CAA73B;
  }
  UNROLL
  for (int i = 0; i < 4 * Count; ++i) words[i / 4][i % 4] = c[i / 4][i % 4];
}

INLINE void philox(const Stream& stream, u64 block, u64* words) {
  philox<1>(stream, &block, reinterpret_cast<u64(*)[4]>(words), [](int) {});
}

// Assigns blocks to lanes so that the 4 x 4 transposition below leaves their words in order.
constexpr int block_of_lane(int lane) { return lane % 4 * (lanes<u64> / 4) + lane / 4; }

template <class V, int... I>
INLINE V in_block_order(V blocks, std::integer_sequence<int, I...>) {
  return shuffle<block_of_lane(I)...>(blocks, blocks);
}

// Fills eight vectors with the words of the blocks in two. It calls meanwhile(0) to meanwhile(7) on the way.
template <class Meanwhile>
INLINE void draw_two_vectors_of_blocks(const Stream& stream, const Words* blocks, Words* words,
                                       const Meanwhile& meanwhile) {
  Words drawn[2][4];
  philox<2>(stream, blocks, drawn, meanwhile);
  UNROLL
  for (int i = 0; i < 2; ++i) {
    Words* const v = drawn[i];
    exchange<1>(v[0], v[1], Lanes<Words>{}), exchange<1>(v[2], v[3], Lanes<Words>{});
    exchange<2>(v[0], v[2], Lanes<Words>{}), exchange<2>(v[1], v[3], Lanes<Words>{});
    UNROLL
    for (int j = 0; j < 4; ++j) words[4 * i + j] = v[j];
  }
}

// The same for consecutive blocks.
template <class Meanwhile>
INLINE void draw_eight_vectors(const Stream& stream, u64 first_block, Words* words, const Meanwhile& meanwhile) {
  Words order{};
  UNROLL
  for (int i = 0; i < lanes<u64>; ++i) order[i] = block_of_lane(i);
  const Words blocks[2] = {order + first_block, order + first_block + lanes<u64>};
  draw_two_vectors_of_blocks(stream, blocks, words, meanwhile);
}

// The words of `count` consecutive blocks, computed on this thread.
__attribute__((noinline)) inline void draw_blocks(const Stream stream, u64 first_block, i64 count, u64* words) {
  i64 done = 0;
  if constexpr (has_fast_wide_products) {
    for (constexpr int together = 2 * lanes<u64>; done + together <= count; done += together) {
      Words drawn[8];
      draw_eight_vectors(stream, first_block + done, drawn, [](int) {});
      UNROLL
      for (int i = 0; i < 8; ++i) store(words + 4 * done + i * lanes<u64>, drawn[i]);
    }
  }
  for (words += 4 * done; done < count; ++done, words += 4) philox(stream, first_block + done, words);
}

// The words of `count` listed blocks, computed on this thread. Both arrays must have room for 2 * lanes<u64> more.
__attribute__((noinline)) inline void draw_listed_blocks(const Stream stream, const u64* blocks, i64 count,
                                                         u64* words) {
  if constexpr (has_fast_wide_products) {
    for (i64 done = 0; done < count; done += 2 * lanes<u64>) {
      const Words listed[2] = {load(blocks + done), load(blocks + done + lanes<u64>)};
      const Words spread[2] = {in_block_order(listed[0], Lanes<Words>{}), in_block_order(listed[1], Lanes<Words>{})};
      Words drawn[8];
      draw_two_vectors_of_blocks(stream, spread, drawn, [](int) {});
      UNROLL
      for (int i = 0; i < 8; ++i) store(words + 4 * done + i * lanes<u64>, drawn[i]);
    }
  } else {
    for (i64 i = 0; i < count; ++i) philox(stream, blocks[i], words + 4 * i);
  }
}

// The four words of each given block.
void philox_blocks(const Stream& stream, const u64* blocks, i64 count, u64* words) {
  parallel_items(count, 16, [&](i64 i) { philox(stream, blocks[i], words + 4 * i); });
}

// The words of `count` consecutive blocks, computed on all threads.
void philox_range(const Stream& stream, u64 first_block, i64 count, u64* words) {
  constexpr i64 batch = 256;
  parallel_items(ceil_div(count, batch), 32 * batch, [&](i64 item) {
    const i64 first = item * batch;
    draw_blocks(stream, first_block + first, min(batch, count - first), words + 4 * first);
  });
}

// Fills the single row of `out` with scale times the stream's normals, from number `first` on, by Box-Muller.
template <class T>
void normals(const Stream& stream, u64 first, double scale, const Matrix& out) {
  constexpr i64 batch = 512, D = lanes<double>;
  const i64 skipped = first % batch, end = skipped + out.columns;
  parallel_items(ceil_div(end, batch), 8 * batch, [&](i64 item) {
    u64 words[batch / 2];
    double radii[batch / 2], cosines[batch / 2], sines[batch / 2];
    T values[batch];
    draw_blocks(stream, (first / batch + item) * (batch / 8), batch / 8, words);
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
    store_row(values + low % batch, out, 0, low - skipped, high - low);
  });
}

}  // namespace fastjl::TARGET
