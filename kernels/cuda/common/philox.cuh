// Philox4x64-10: the four 64-bit words of one counter value, or block, of a stream. See docs/reproducibility.md.
#include "common/basics.cuh"

struct Stream {
  u64 key_low, key_high, label, substream;
};

DEVICE void philox(Stream stream, u64 block, u64* c) {
  const u64 m0 = 0xD2E7470EE14C6C93ull, m1 = 0xCA5A826395121157ull;
  c[0] = block + 1, c[1] = 0, c[2] = stream.substream, c[3] = stream.label;
  UNROLL
  for (int round = 0; round < 10; ++round) {
    const u64 c0 = c[0], c2 = c[2];
    c[0] = __umul64hi(m1, c2) ^ c[1] ^ stream.key_low;
    c[1] = m1 * c2;
    c[2] = __umul64hi(m0, c0) ^ c[3] ^ stream.key_high;
    c[3] = m0 * c0;
    stream.key_low += 0x9E3779B97F4A7C15ull;
    stream.key_high += 0xBB67AE8584CAA73Bull;
  }
}
