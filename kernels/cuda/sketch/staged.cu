// fastjl.sketch of 16-bit points on tensor cores. sketch/tile.cuh has the formula. Rows must be contiguous, and their
// tiles aligned to 16 bytes.
//
// Tiles and their records are copied to shared memory, STAGES - 1 tiles ahead of the one in use. A warp takes STRIPS
// *strips* of 16 lanes. For each *group* of 32 rows it multiplies a strip by H_32, with the strip's lanes as the rows
// of the product. The rest of the transform, and the running sums, are in plain float32. In the terms of
// common/tensor_cores.cuh, for the two halves h of the sum and the four quarters q of the result:
//
//   column 2t + e + 8 i of a   is the tile's row 16 e + 4t + 2h + i     so that one shift aligns a pair's two signs
//   column n of d              is the sums' row 8 (n / 2) + 2q + n % 2  so that a thread has 8 neighbouring rows
//   row g + 8 i of a and d     is lane 2g + (i ^ g / 4) of the strip    so that no shift causes a bank conflict
//
// The lane l ^ keys[a] is found in three steps: the copy applies the key's bits from 3 up, the load from shared memory
// bits 1 and 2, and a byte permutation bit 0.
//
// Among bfloat16 parts, a few may be float32. Such a tile passes through as three bfloat16 *terms*, whose sum is exact.
#include "common/tensor_cores.cuh"
#include "sketch/outputs.cuh"
#include "sketch/tile.cuh"

constexpr int SIZE = ROWS * LANES, GROUPS = ROWS / 32, ALL_STRIPS = LANES / 16;
constexpr int TILE_BYTES = 2 * SIZE, RECORD_BYTES = SIZE / 4 + ROWS, COPIES = TILE_BYTES / 16 / THREADS;
constexpr bool IS_MIXED = KINDS >> F32 & 1;
constexpr u32 TERMS = 3;

extern __shared__ Vector shared_memory[];  // the sums, and then the stages

// a ^ (b & c), which the compiler would not always make one instruction.
DEVICE u32 xor_masked(u32 a, u32 b, u32 c) {
  u32 result;
  asm("lop3.b32 %0, %1, %2, %3, 0x78;" : "=r"(result) : "r"(a), "r"(b), "r"(c));
  return result;
}

// __byte_perm would first mask the selectors.
DEVICE u32 picked_bytes(u32 low, u32 high, u32 selectors) {
  u32 result;
  asm("prmt.b32 %0, %1, %2, %3;" : "=r"(result) : "r"(low), "r"(high), "r"(selectors));
  return result;
}

// The four rows that differ only in t share a *slot*. A strip of a slot is a line of 128 bytes in a stage.
DEVICE u32 row_of(u32 slot, u32 t) { return slot / 4 * 16 + 4 * t + slot % 4; }
DEVICE constexpr u32 staged_at(u32 slot, u32 strip, u32 t) {
  return (slot * ALL_STRIPS + strip) * 128 + (t ^ strip * (ALL_STRIPS == 2 ? 2 : 1)) % 4 * 32;
}

// The sums have the shape (GROUPS, 8, LANES, 4), in which row b is at [b / 32, b % 8, :, b % 32 / 8].
DEVICE Real sum_at(u32 place) {
  const u32 b = place / LANES;
  return ((Real*)shared_memory)[((b / 32 * 8 + b % 8) * LANES + place % LANES) * 4 + b % 32 / 8];
}

// That term of two numbers, in one word. Each term takes the leading 8 bits of what the earlier ones left.
DEVICE u32 terms_of(float low, float high, u32 term) {
  const auto rest = [](float value) { return value - __uint_as_float(__float_as_uint(value) & 0xffff0000); };
  UNROLL
  for (u32 earlier = 0; earlier < TERMS - 1; ++earlier)
    if (earlier < term) low = rest(low), high = rest(high);
  return picked_bytes(__float_as_uint(low), __float_as_uint(high), 0x7632);
}

// Walks through this thread block's tiles ahead of their use, whichever points they belong to.
struct Fetcher {
  Cursor next;
  u32 left, term = 0;
  u32 ends = 0;          // bit i: whether the ith latest stage is the last of its tile
  TileSource source;     // of the next tile of input in parts, loaded a step early
  u32 from[COPIES], to;  // in bytes, within a tile and a stage

  DEVICE Fetcher(const WorkRange& work, const char* x, const u32* keys) : next(work.next), left(work.left) {
    if (KINDS) source = ((const TileSource*)x)[next.tile];
    UNROLL
    for (int i = 0; i < COPIES; ++i) {
      const u32 copy = i * THREADS + threadIdx.x, piece = copy % (LANES / 8), line = copy / (LANES / 8);
      from[i] = opaque(2 * ((keys[row_of(line / 4, line % 4)] & ~7u) ^ 8 * piece));
      if (i == 0) to = opaque(staged_at(line / 4, piece / 2, line % 4) + piece % 2 * 16);
    }
  }

  // Past the last tile the group is empty, so that the count of groups stays right.
  DEVICE void fetch(const Plan& plan, const char* x, const u32* records, char* stage) {
    ends <<= 1;
    if (left) {
      const i64 columns = plan.tiling.columns, first = plan.tiling.first_column + (i64)next.tile * SIZE;
      const char* const tile = KINDS ? source.row(next.group) : x + next.group * plan.long_array.row + 2 * first;
      if (IS_MIXED && source.kind() == F32) {
        UNROLL
        for (int i = 0; i < COPIES; ++i) {
          const float4 *const piece = (const float4*)(tile + 2 * from[i]), a = piece[0], b = piece[1];
          *(uint4*)(stage + to + i * 16 * THREADS) = {terms_of(a.x, a.y, term), terms_of(a.z, a.w, term),
                                                      terms_of(b.x, b.y, term), terms_of(b.z, b.w, term)};
        }
        term = term == TERMS - 1 ? 0 : term + 1;
      } else if (!IS_RAGGED || (first >= 0 && first + SIZE <= columns)) {
        UNROLL
        for (int i = 0; i < COPIES; ++i) start_copy(stage + to + i * 16 * THREADS, tile + from[i]);
      } else {
        const int begin = 2 * max(-first, (i64)0), end = 2 * min(columns - first, (i64)SIZE);
        UNROLL
        for (int i = 0; i < COPIES; ++i) {
          const int at = from[i], bytes = at < begin ? 0 : min(max(end - at, 0), 16);
          start_copy(stage + to + i * 16 * THREADS, tile + (bytes ? at : begin), bytes);
        }
      }
      const char* const record = (const char*)record_of(records, next.tile, LANES) + 16 * threadIdx.x;
      UNROLL
      for (int i = 0; i < RECORD_BYTES; i += 16 * THREADS)
        if (i + 16 * threadIdx.x < RECORD_BYTES) start_copy(stage + TILE_BYTES + 16 * threadIdx.x + i, record + i);
      if (!term) {
        next.advance(plan.tiling), --left, ends |= 1;
        if (KINDS) source = ((const TileSource*)x)[next.tile];
      }
    }
    end_group_of_copies();
  }
};

// What a thread needs for every tile. `opaque` keeps the compiler from computing it again in each.
struct Mixer {
  u32 g = threadIdx.x % 32 / 4, t = threadIdx.x % 4, first_strip = threadIdx.x / 32 * STRIPS, is_odd = g / 4;
  u32 loads[8 * GROUPS], selectors[4 * GROUPS], own_sums[STRIPS][2], hadamard[2][4][2];

  DEVICE explicit Mixer(const u32* keys) {
    UNROLL
    for (int slot = 0; slot < 8 * GROUPS; ++slot)
      loads[slot] = opaque(staged_at(slot, first_strip, t) + 4 * (g ^ (keys[row_of(slot, t)] >> 1 & 3)));
    UNROLL
    for (int pair = 0; pair < 4 * GROUPS; ++pair) {
      const auto swaps = [&](int slot) { return (keys[row_of(pair / 4 * 8 + pair % 4 + slot, t)] ^ is_odd) & 1; };
      selectors[pair] = opaque(0x5410 ^ swaps(0) * 0x22 ^ swaps(4) * 0x2200);
    }
    UNROLL
    for (int i = 0; i < 2 * STRIPS; ++i)
      own_sums[i / 2][i % 2] = opaque((first_lane(i / 2) + (i % 2 ^ is_odd)) * 16 + 4 * t);
    UNROLL
    for (int k = 0; k < 16; ++k) {
      const u32 h = k / 8, q = k / 2 % 4, i = k % 2, a = 4 * t + 2 * h + i, b = 8 * (g / 2) + 2 * q + g % 2;
      hadamard[h][q][i] = opaque(two_ones(Input()) ^ (__popc(a & b) & 1) << 15 ^ __popc((a + 16) & b) << 31);
    }
  }

  DEVICE u32 first_lane(int strip) const { return 16 * (first_strip + strip) + 2 * g; }

  // The words of this thread's two lanes.
  DEVICE uint2 signs(const char* record, int flip, int group, int strip) const {
    return *(const uint2*)(record + 4 * ((flip * GROUPS + group) * LANES + first_lane(strip)));
  }

  // w has the shape (GROUPS, 4, 4): a d for each quarter of each group.
  DEVICE void transform_strip(const char* stage, int strip, Real* w) const {
    UNROLL
    for (int group = 0; group < GROUPS; ++group) {
      const uint2 both = signs(stage + TILE_BYTES, 0, group, strip);
      const u32 own[2] = {(is_odd ? both.y : both.x) >> 4 * t, (is_odd ? both.x : both.y) >> 4 * t};
      u32 a[8];
      UNROLL
      for (int j = 0; j < 4; ++j) {
        const auto load = [&](int slot) { return *(const u32*)(stage + (loads[slot] ^ staged_at(0, strip, 0))); };
        const u32 low = load(8 * group + j), high = load(8 * group + 4 + j);
        UNROLL
        for (int i = 0; i < 2; ++i) {
          const u32 pair = picked_bytes(low, high, selectors[4 * group + j] ^ i * 0x2222);
          a[2 * j + i] = xor_masked(pair, own[i] << (15 - j), BOTH_SIGNS);
        }
      }
      UNROLL
      for (int q = 0; q < 4; ++q) {
        Real* const d = w + 16 * group + 4 * q;
        d[0] = d[1] = d[2] = d[3] = 0;
        add_product(Input(), d, a, hadamard[0][q]), add_product(Input(), d, a + 4, hadamard[1][q]);
      }
    }
    all_butterflies<16 * GROUPS>(w, 4);
  }

  // The loads are batched by hand, since the compiler cannot tell that the addresses differ.
  DEVICE void add_group(const char* record, int group, const Real (&w)[STRIPS][16 * GROUPS]) const {
    const uint2 shifts = *(const uint2*)(record + SIZE / 4 + 32 * group + 8 * t);
    UNROLL
    for (int strip = 0; strip < STRIPS; ++strip) {
      const uint2 both = signs(record, 1, group, strip);
      const u32 own = picked_bytes(both.x, both.y, (is_odd ? 0x04 : 0x40) + 0x11 * t);
      Real *at[16], old[16];
      UNROLL
      for (int k = 0; k < 16; ++k) {
        const int j = k % 8;
        const u32 word = j < 4 ? shifts.x : shifts.y, shift = j % 4 ? word >> (8 * (j % 4) - 4) : word << 4;
        char* const row = (char*)shared_memory + (8 * group + j) * 16 * LANES;
        at[k] = (Real*)(row + xor_masked(own_sums[strip][k / 8], shift, 16 * (LANES - 1)));
        old[k] = *at[k];
      }
      UNROLL
      for (int k = 0; k < 16; ++k)
        *at[k] = old[k] + negated_if(w[strip][16 * group + k % 8 / 2 * 4 + k / 8 * 2 + k % 2], own, k);
    }
  }
};

KERNEL sketch_staged(const char* x, char* out, Real* partial_sums, const u32* records, const u32* keys,
                     const u32* members, u32 depth, Plan plan, Real scale) {
  char* const stages = (char*)shared_memory + SIZE * sizeof(Real);
  WorkRange work(plan);
  Fetcher fetcher(work, x, keys);
  UNROLL
  for (int i = 0; i < STAGES - 1; ++i) fetcher.fetch(plan, x, records, stages + i * STAGE_BYTES);
  const Mixer mixer(keys);
  u32 in_use = 0, free = (STAGES - 1) * STAGE_BYTES;
  ROLLED
  while (work.left) {
    const Reduction reduction(plan.tiling, work.next);
    const u32 length = work.split_length(reduction), m = plan.outputs.per_row;
    UNROLL
    for (int i = 0; i < SIZE / VECTOR; i += THREADS) shared_memory[i + threadIdx.x] = {};
    ROLLED
    for (u32 left = length; left; left -= IS_MIXED ? fetcher.ends >> (STAGES - 1) & 1 : 1) {
      wait_for_copies<STAGES - 2>();
      wait_for<THREADS>();  // this also orders one tile's sums before the next one's
      fetcher.fetch(plan, x, records, stages + free);
      const char* const stage = stages + in_use;
      free = in_use, in_use = in_use == (STAGES - 1) * STAGE_BYTES ? 0 : in_use + STAGE_BYTES;
      Real w[STRIPS][16 * GROUPS];
      UNROLL
      for (int strip = 0; strip < STRIPS; ++strip) mixer.transform_strip(stage, strip, w[strip]);
      UNROLL
      for (int group = 0; group < GROUPS; ++group) mixer.add_group(stage + TILE_BYTES, group, w);
    }
    work.skip(plan, length);
    wait_for<THREADS>();
    const OutputView outputs = work.destination(plan, out, partial_sums, reduction, length);
    write_outputs(outputs, 0, m, m, members, depth, SIZE, scale, [](u32 place, u32) { return sum_at(place); });
    wait_for<THREADS>();
  }
}
