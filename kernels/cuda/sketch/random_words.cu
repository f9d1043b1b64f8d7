// out[4 i + w] = word w of block first_block + i of a Philox stream. These are the records of fastjl.sketch's tiles.
// One thread makes each block.
#include "common/philox.cuh"

KERNEL random_words(u64* out, Stream stream, i64 first_block, i64 blocks) {
  const i64 index = global_thread();
  if (index >= blocks) return;
  u64 words[4];
  philox(stream, first_block + index, words);
  UNROLL
  for (int w = 0; w < 4; ++w) out[4 * index + w] = words[w];
}
