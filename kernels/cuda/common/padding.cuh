// The layout of the work array of a whole transform: it is contiguous, with one row block in each row. For the DCT a
// row holds the even entries and then the odd ones in reverse, which turns the DCT into an FFT (Makhoul's method).
#include "common/chunks.cuh"

// The chunk that this thread moves. `index` is its row block, and `within` its first column there.
struct OwnChunk {
  RowBlock row_block;
  Chunk chunk;
  i64 index, within;

  DEVICE OwnChunk(const Geometry& g) {
    const i64 chunks = (g.size + CHUNK - 1) / CHUNK;
    index = global_thread() / chunks;
    within = (global_thread() - index * chunks) * CHUNK;
    row_block = row_block_at(g, index);
    chunk = chunk_at(g, row_block.low + within, row_block.low, row_block.high);
  }
  DEVICE bool has(const Geometry& g, int i) const { return index < g.row_blocks && within + i < g.size; }
  DEVICE i64 place(const Geometry& g, int i) const {
    const i64 j = within + i;
    return index * g.size + (!g.cosine ? j : i % 2 ? g.size - 1 - j / 2 : j / 2);
  }
};
