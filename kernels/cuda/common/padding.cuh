// The two ends of a whole transform: flip, convert and pad into a work array, and the way back.
// For the DCT the work array holds the even entries, then the odd ones backwards (Makhoul).
#include "common/chunks.cuh"

struct Piece {
  Unit unit;
  Chunk chunk;
  i64 index, within;

  DEVICE Piece(const Geometry& g) {
    const i64 chunks = (g.size + CHUNK - 1) / CHUNK;
    index = global_thread() / chunks;
    within = (global_thread() - index * chunks) * CHUNK;
    unit = unit_at(g, index);
    chunk = chunk_at(g, unit.low + within, unit.low, unit.high);
  }
  DEVICE bool has(const Geometry& g, int i) const { return index < g.units && within + i < g.size; }
  DEVICE i64 place(const Geometry& g, int i) const {
    const i64 j = within + i;
    return index * g.size + (!g.cosine ? j : i % 2 ? g.size - 1 - j / 2 : j / 2);
  }
};
