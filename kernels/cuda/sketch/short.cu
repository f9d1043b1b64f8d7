// fastjl.sketch for contiguous points of a few tiles, where sketch/forward.cu would spend much of its time on dividing
// the work and on folding. sketch/tile.cuh has the formula.
//
// Each warp takes LAYERS whole points at a time, with a thread for each lane, and never waits for another. In shared
// memory it has sums of the shape (SIZE + 1, LAYERS), whose last row is zero. The table of the fold follows them.
#include "common/layout.cuh"
#include "sketch/tile.cuh"

constexpr int SIZE = ROWS * LANES, LAYERS = 32 / LANES, WARPS = THREADS / 32;
constexpr u32 PLACE_BYTES = LAYERS * sizeof(Real), WARP_BYTES = SIZE * PLACE_BYTES + 256;

extern __shared__ Vector shared_memory[];

DEVICE Real* shared_at(u32 bytes) { return (Real*)((char*)shared_memory + bytes); }

// `sums` is where this thread's begin, in bytes. Only the tile's first `count` numbers exist, unless it `IsWhole`. The
// first tile overwrites the sums.
template <bool IsFirst, bool IsWhole>
DEVICE void add_tile(const Input* tile, u32 count, const u32* record, const Sources& sources, u32 sums) {
  const u32 lane = opaque(threadIdx.x % 32 / LAYERS);
  LaneSigns first_signs, second_signs;
  first_signs.load(record, 0, LANES, lane);
  second_signs.load(record, 1, LANES, lane);
  const ShiftedLanes shifted(record, LANES, lane);
  asm volatile("" : "+l"(tile));  // or the compiler would work it out again for each row
  const TileView view((char*)tile, sizeof(Input), count, 0, SIZE);
  Input numbers[ROWS];
  UNROLL
  for (int a = 0; a < ROWS; ++a) {
    const u32 place = sources.keys[a] ^ lane;
    numbers[a] = IsWhole || place < count ? *(const Input*)view.at(place) : Input{};
  }
  Real v[ROWS];
  UNROLL
  for (int a = 0; a < ROWS; ++a) v[a] = first_signs.applied((Real)numbers[a], a);
  all_butterflies<ROWS>(v);
  // A row of sums has at most 256 bytes, and a warp's sums begin at a multiple of 256. So a cyclic shift within a row
  // changes only the lowest byte of the address.
  const auto place = [&](int b) {
    const u32 lowest_bytes = shifted.four_from(b / 4 * 4) * PLACE_BYTES + sums % 256 * EACH_BYTE;
    return shared_at(__byte_perm(lowest_bytes, sums, 0x7650 + b % 4)) + b * LANES * LAYERS;
  };
  if constexpr (IsFirst) {
    UNROLL
    for (int b = 0; b < ROWS; ++b) *place(b) = second_signs.applied(v[b], b);
  } else {
    add_rows<ROWS>(v, 0, second_signs, place);
  }
  __syncwarp();
}

// members[k * m + i], for k < DEPTH, are the sums of output i, padded with SIZE.
KERNEL sketch_short(const char* x, char* out, const u32* records, Sources sources, const u32* members, Layout from,
                    Layout to, i64 points, u32 n, u32 m, Real scale) {
  const u32 warp = threadIdx.x / 32, lane = threadIdx.x % 32 / LAYERS, layer = threadIdx.x % LAYERS;
  const u32 sums = opaque(warp * WARP_BYTES + layer * sizeof(Real));
  u32* const offsets = (u32*)shared_at(WARPS * WARP_BYTES);  // `members` transposed, in bytes
  if (lane == 0) *shared_at(sums + SIZE * PLACE_BYTES) = 0;
  ROLLED
  for (u32 i = threadIdx.x; i < DEPTH * m; i += THREADS) offsets[i % m * DEPTH + i / m] = members[i] * PLACE_BYTES;
  __syncthreads();

  const i64 step = (i64)gridDim.x * WARPS * LAYERS;
  ROLLED
  for (i64 first = ((i64)blockIdx.x * WARPS + warp) * LAYERS; first < points; first += step) {
    const i64 point = min(first + layer, points - 1);  // past the end of the batch, threads repeat the last
    const Input* const given = (const Input*)(x + point * from.row_stride);
    const u32 whole = n / SIZE;
    add_tile<true, HAS_WHOLE_TILE>(given, n, records, sources, sums);
    if constexpr (HAS_WHOLE_TILE) {
      ROLLED
      for (u32 t = 1; t < whole; ++t)
        add_tile<false, true>(given + t * SIZE, SIZE, record_of(records, t, LANES), sources, sums);
      if (n % SIZE)
        add_tile<false, false>(given + whole * SIZE, n % SIZE, record_of(records, whole, LANES), sources, sums);
    }

    char* result = out + point * to.row_stride + lane * to.stride;
    UNROLL_BY(2)
    for (u32 i = point == first + layer ? lane : m; i < m; i += LANES, result += LANES * to.stride) {
      Real total = 0;
      UNROLL_BY(4)
      for (int k = 0; k < DEPTH; ++k) total += *shared_at(sums + offsets[i * DEPTH + k]);
      *(Real*)result = total * scale;
    }
    __syncwarp();
  }
}
