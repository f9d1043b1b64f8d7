// Dense random entries from a Philox stream, by the formulas of docs/reproducibility.md.
#include "common.cuh"

struct Stream {
  u64 key_low, key_high, label, part;
};

DEVICE void philox(Stream stream, u64 block, u64* c) {
  const u64 m0 = 0xD2E7470EE14C6C93ull, m1 = 0xCA5A826395121157ull;
  c[0] = block + 1, c[1] = 0, c[2] = stream.part, c[3] = stream.label;
  UNROLL for (int round = 0; round < 10; ++round) {
    const u64 c0 = c[0], c2 = c[2];
    c[0] = __umul64hi(m1, c2) ^ c[1] ^ stream.key_low;
    c[1] = m1 * c2;
    c[2] = __umul64hi(m0, c0) ^ c[3] ^ stream.key_high;
    c[3] = m0 * c0;
    stream.key_low += 0x9E3779B97F4A7C15ull;
    stream.key_high += 0xBB67AE8584CAA73Bull;
  }
}

// Writes `count` normals or signs from number `first` on. A thread makes eight.
KERNEL random_entries(Real* out, Stream stream, i64 first, i64 count, int gaussian, double scale) {
  const i64 group = first / 8 + global_thread(), offset = 8 * group - first;
  if (offset >= count) return;
  u64 words[4];
  philox(stream, gaussian ? group : group / 32, words);
  u64 bits = 0;
  UNROLL for (int w = 0; w < 4; ++w)
    if (group / 8 % 4 == w) bits = words[w] >> (group % 8 * 8);
  UNROLL for (int w = 0; w < 4; ++w) {
    double pair[2] = {bits >> 2 * w & 1 ? -1.0 : 1.0, bits >> (2 * w + 1) & 1 ? -1.0 : 1.0}, radius = 1;
    if (gaussian) {
      radius = sqrt(-2 * log(((double)(words[w] >> 32) + 0.5) / 4294967296.0));
      sincospi((double)(unsigned)words[w] / 2147483648.0, &pair[1], &pair[0]);
    }
    UNROLL for (int i = 0; i < 2; ++i) {
      const i64 at = offset + 2 * w + i;
      if (0 <= at && at < count) out[at] = (Real)(radius * scale * pair[i]);
    }
  }
}
