// Permutes an operator's sign bits into the order in which threads load their numbers, so that a thread needs only a
// word or two for a tile. It runs once for each table. Bit b of out[tile, w] is the sign of the column that places[b,
// w] names in that tile. `Signs` in common/vector_loads.cuh reads the result.
#include "common/basics.cuh"

// A bit's column within its segment is offset + step * advance, where `step` counts the segment's tiles.
struct Place {
  i64 offset, advance;
};

// `bits` has one bit per column, and `first_bit` is that of the first segment's column 0. A place outside it gives 0.
KERNEL arrange_signs(const u8* bits, i64 bit_count, i64 first_bit, const Place* places, i64 words_per_tile, i64 steps,
                     i64 segment_length, u32* out, i64 words) {
  const i64 index = global_thread();
  if (index >= words) return;
  const i64 tile = index / words_per_tile, step = tile % steps, start = first_bit + tile / steps * segment_length;
  const Place* place = places + index % words_per_tile;
  u32 word = 0;
  UNROLL_BY(4)
  for (int b = 0; b < 32; ++b, place += words_per_tile) {
    const u64 bit = start + place->offset + step * place->advance;
    if (bit < bit_count) word |= (bits[bit >> 3] >> (bit & 7) & 1u) << b;
  }
  out[index] = word;
}
