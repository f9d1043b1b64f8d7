// Sign flip, Hadamard transform and subsample in one read of the input; the adjoint; and the full
// transform. Output k is the sum over tiles t of (-1)^popcount(t & k / L) times entry k mod L of
// that tile's transform.
//
// A thread holds two chunks, half a tile apart. Of the 12 bits of an index, bits 0-2 and 11 are
// transformed in registers, bits 3-6 by warp shuffles, and bits 7-10 through shared memory.
// Short blocks share a tile, and skip the levels above their length.

DEVICE int chunk_start(int c) { return c * (TILE / 2) + threadIdx.x * CHUNK; }

template <int Half>
DEVICE void butterflies(Real* v) {
  UNROLL for (int i = 0; i < 16; ++i) {
    if (i & Half) continue;
    const Real difference = v[i] - v[i + Half];
    v[i] += v[i + Half];
    v[i + Half] = difference;
  }
}

DEVICE void register_levels(Real* v, int levels) {
  if (levels > 0) butterflies<1>(v);
  if (levels > 1) butterflies<2>(v);
  if (levels > 2) butterflies<4>(v);
  if (levels > 3) butterflies<8>(v);
}

DEVICE void thread_and_warp_levels(Real* v, int levels) {
  register_levels(v, levels > 11 ? 4 : 3);
  UNROLL for (int bit = 0; bit < 4; ++bit) {
    if (levels <= 3 + bit) break;
    const Real sign = threadIdx.x >> bit & 1 ? -1 : 1;
    UNROLL for (int i = 0; i < 16; ++i) v[i] = sign * v[i] + __shfl_xor_sync(ALL_LANES, v[i], 1 << bit);
  }
}

// Waits for the tile to be written, and returns when it can be read again.
DEVICE void shared_levels(Real* tile, int levels) {
  __syncthreads();
  if (levels <= 7) return;
  const int first = (threadIdx.x >> 7) * (TILE / 2) + (threadIdx.x & 127);
  Real v[16];
  UNROLL for (int i = 0; i < 16; ++i) v[i] = tile[swizzled(first + 128 * i)];
  register_levels(v, levels - 7);
  UNROLL for (int i = 0; i < 16; ++i) tile[swizzled(first + 128 * i)] = v[i];
  __syncthreads();
}

DEVICE void transform_into_tile(Real* v, Real* tile, int levels) {
  thread_and_warp_levels(v, levels);
  UNROLL for (int i = 0; i < 16; ++i) tile[swizzled(chunk_start(i / CHUNK) + i % CHUNK)] = v[i];
  shared_levels(tile, levels);
}

DEVICE void read_tile(const Real* tile, Real* v) {
  UNROLL for (int i = 0; i < 16; ++i) v[i] = tile[swizzled(chunk_start(i / CHUNK) + i % CHUNK)];
}

// The units that this thread's two chunks belong to.
struct Chunks {
  Unit units[2];
  DEVICE Chunks(const Geometry& g, const Share& share) {
    UNROLL for (int c = 0; c < 2; ++c) units[c] = unit_at(g, share.first_unit + (chunk_start(c) >> g.levels));
  }
  DEVICE Chunk at(const Geometry& g, int c, i64 step) const {
    const i64 within = chunk_start(c) & ((1 << g.levels) - 1);
    return chunk_at(g, units[c].low + (step << g.levels) + within, units[c].low, units[c].high);
  }
  // The same for the whole thread block: a unit with several steps fills the tile alone.
  DEVICE bool skips(const Geometry& g, i64 step) const {
    const i64 low = units[0].low + step * TILE;
    return g.size > TILE && (low >= g.stop || low + TILE <= g.start);
  }
};

DEVICE Real with_tile_sign(Real value, i64 row, i64 step, int levels) {
  return __popcll(step & row >> levels) & 1 ? -value : value;
}

KERNEL hadamard_forward(const char* __restrict__ x, Layout x_layout, char* out, Layout out_layout, Geometry g,
                        Real scale, const u8* __restrict__ signs, const i64* __restrict__ rows) {
  __shared__ Real tile[TILE];
  const int levels = (int)g.levels, mask = (1 << levels) - 1, units_per_tile = TILE >> levels;
  const Share share = share_of(g, units_per_tile);
  const Chunks chunks(g, share);
  Real sums[KEPT] = {};
  for (i64 step = share.first_step; step < share.last_step; ++step) {
    if (chunks.skips(g, step)) continue;
    Real v[16];
    UNROLL for (int c = 0; c < 2; ++c) load_chunk(x, x_layout, chunks.units[c].row, chunks.at(g, c, step), v + c * CHUNK);
    UNROLL for (int c = 0; c < 2; ++c) flip_chunk(signs, g, chunks.at(g, c, step), v + c * CHUNK);
    transform_into_tile(v, tile, levels);
    if (units_per_tile > 1) break;  // short blocks have this one step, and no sums to keep
    UNROLL for (int i = 0; i < KEPT; ++i) {
      if (i * THREADS + (int)threadIdx.x >= (int)g.m) continue;
      const i64 row = rows[i * THREADS + threadIdx.x];
      sums[i] += with_tile_sign(tile[swizzled((int)row & mask)], row, step, levels);
    }
    __syncthreads();  // the next step overwrites the tile
  }
  ROLLED for (int i = 0; i < KEPT; ++i, shift_in<KEPT>(sums, sums[0])) {
    const Slot slot = slot_at(i * THREADS + threadIdx.x, (int)g.m, units_per_tile);
    if (slot.unit >= units_per_tile || share.first_unit + slot.unit >= g.units) break;
    const Real sum = units_per_tile > 1 ? tile[swizzled((slot.unit << levels) + (int)rows[slot.k])] : sums[0];
    output(out, out_layout, g, share, unit_at(g, share.first_unit + slot.unit), g.m, slot.k) = sum * scale;
  }
}

// `order` sorts the outputs by their place in a tile. The first of each place adds up the others.
KERNEL hadamard_adjoint(const char* __restrict__ y, Layout y_layout, char* out, Layout out_layout, Geometry g,
                        Real scale, const u8* __restrict__ signs, const i64* __restrict__ rows,
                        const int* __restrict__ order) {
  __shared__ Real tile[TILE];
  const int levels = (int)g.levels, mask = (1 << levels) - 1, units_per_tile = TILE >> levels, m = (int)g.m;
  const Share share = share_of(g, units_per_tile);
  const Chunks chunks(g, share);
  for (i64 step = share.first_step; step < share.last_step; ++step) {
    if (chunks.skips(g, step)) continue;
    clear_tile(tile);
    __syncthreads();
    for (int index = threadIdx.x; index < units_per_tile * m; index += THREADS) {
      const Slot slot = slot_at(index, m, units_per_tile);
      const int place = (int)rows[order[slot.k]] & mask;
      if (share.first_unit + slot.unit >= g.units) break;
      if (slot.k > 0 && ((int)rows[order[slot.k - 1]] & mask) == place) continue;
      const Unit unit = unit_at(g, share.first_unit + slot.unit);
      Real sum = 0;
      for (int rank = slot.k; rank < m && ((int)rows[order[rank]] & mask) == place; ++rank) {
        const int k = order[rank];
        sum += with_tile_sign(load_one(y, y_layout, unit.row, unit.block * m + k), rows[k], step, levels);
      }
      tile[swizzled((slot.unit << levels) + place)] = sum * scale;
    }
    shared_levels(tile, levels);
    Real v[16];
    read_tile(tile, v);
    thread_and_warp_levels(v, levels);
    UNROLL for (int c = 0; c < 2; ++c) {
      flip_chunk(signs, g, chunks.at(g, c, step), v + c * CHUNK);
      store_chunk(out, out_layout, chunks.units[c].row, chunks.at(g, c, step), v + c * CHUNK);
    }
    __syncthreads();
  }
}

// The full transform of blocks no longer than a tile. `out` may be `x`.
KERNEL hadamard_tiles(const char* x, Layout x_layout, char* out, Layout out_layout, Geometry g, Real scale) {
  __shared__ Real tile[TILE];
  const Chunks chunks(g, share_of(g, TILE >> g.levels));
  Real v[16];
  UNROLL for (int c = 0; c < 2; ++c) load_chunk(x, x_layout, chunks.units[c].row, chunks.at(g, c, 0), v + c * CHUNK);
  UNROLL for (int i = 0; i < 16; ++i) v[i] *= scale;
  transform_into_tile(v, tile, (int)g.levels);
  read_tile(tile, v);
  UNROLL for (int c = 0; c < 2; ++c) store_chunk(out, out_layout, chunks.units[c].row, chunks.at(g, c, 0), v + c * CHUNK);
}

// In place, `levels` (at most 4) more levels after the first `done`, on rows of length 2^total.
KERNEL hadamard_levels(char* data, Layout layout, i64 threads, int total, int done, int levels) {
  const i64 thread = global_thread();
  if (thread >= threads) return;
  const i64 row = thread >> (total - levels), within = thread - (row << (total - levels));
  const i64 first = (within >> done << (done + levels)) + (within & (((i64)1 << done) - 1));
  Real v[16];
  UNROLL for (int i = 0; i < 16; ++i) v[i] = i >> levels ? 0 : element(data, layout, row, first + ((i64)i << done));
  register_levels(v, levels);
  UNROLL for (int i = 0; i < 16; ++i)
    if (!(i >> levels)) element(data, layout, row, first + ((i64)i << done)) = v[i];
}
