// fastjl.sketch in one read of the input, with the sums in shared memory. sketch/tile.cuh has the formula.
//
// A thread block takes all LANES lanes of POINTS points. If that is only half a warp, it takes COPIES = 2 tiles at a
// time, each with a copy of the sums. One such step counts as a tile in common/plan.cuh. Shared memory has the shape
// (ROWS * LANES, LAYERS), with a layer for each point or copy. Within a tile no two lanes add to the same sum, so one
// barrier between tiles is enough.
//
// With PREFETCHES, the next tile's loads are issued before this tile's butterflies. If registers are too few for that,
// they are issued 32 rows at a time, as the registers become free.
#include "sketch/outputs.cuh"
#include "sketch/tile.cuh"

constexpr int SIZE = ROWS * LANES, LAYERS = POINTS * COPIES, ROW_STEP = LANES * LAYERS;

extern __shared__ Vector shared_memory[];

// Neighbouring threads take neighbouring layers. So they use different banks, and interleaved points are loaded in
// whole sectors.
DEVICE Real& sum_at(u32 place, u32 layer) { return ((Real*)shared_memory)[place * LAYERS + layer]; }
DEVICE u32 own_lane() { return threadIdx.x / LAYERS; }
DEVICE u32 own_layer() { return threadIdx.x % LAYERS; }

// What this thread reads in one step.
struct Step {
  const u32* record;
  TileView view;
  bool is_whole;  // no thread of the block needs a bounds check

  DEVICE Step(const Plan& plan, char* x, const u32* records, Cursor at)
      : record(record_of(records, tile(at), LANES)),
        view(KINDS ? TileView(x, tile(at), point(plan.tiling, at))
                   : TileView(x + point(plan.tiling, at) * plan.long_array.row, plan.long_array.column,
                              plan.tiling.columns, plan.tiling.first_column + tile(at) * SIZE, SIZE)) {
    const i64 column = plan.tiling.first_column + (i64)at.tile * COPIES * SIZE;
    is_whole = KINDS || (column >= 0 && column + COPIES * SIZE <= plan.tiling.columns);
  }

  static DEVICE i64 tile(Cursor at) { return (i64)at.tile * COPIES + own_layer() / POINTS; }

  // Past the end of the batch, threads repeat the last point.
  static DEVICE i64 point(const Tiling& tiling, Cursor at) {
    return min((i64)at.group * POINTS + own_layer() % POINTS, tiling.rows - 1);
  }
};

// This thread's input for one tile. `Buffered` is the raw `Input`, since converting it would stall on the load. If that
// is wider than `Real`, it is `Real` instead, to save registers.
struct PrefetchedTile {
  Buffered numbers[ROWS];
  LaneSigns signs;

  DEVICE void fetch_within_bounds(const Step& step, const Sources& sources) {
    signs.load(step.record, 0, LANES, own_lane());
    const u32 lane = opaque(own_lane());
    step.view.with_reader<Input>([&](auto read) {
      UNROLL
      for (int a = 0; a < ROWS; ++a) {
        const u32 place = sources.keys[a] ^ lane;
        numbers[a] = step.view.holds(place) ? (Buffered)read(place) : Buffered{};
      }
    });
  }

  // Loads `Count` rows of a whole tile. Clearing them on the other branch tells the compiler that the old tile is dead
  // in both.
  template <int Count>
  DEVICE void fetch_if(bool is_whole, const Step& step, const Sources& sources, int first) {
    if (is_whole) {
      if (first == 0) signs.load(step.record, 0, LANES, own_lane());
      const u32 lane = opaque(own_lane());
      step.view.with_reader<Input>([&](auto read) {
        UNROLL
        for (int a = first; a < first + Count; ++a) numbers[a] = (Buffered)read(sources.keys[a] ^ lane);
      });
    } else {
      UNROLL
      for (int a = first; a < first + Count; ++a) numbers[a] = Buffered{};
    }
  }
};

DEVICE Real all_copies(u32 place, u32 point) {
  return COPIES == 1 ? sum_at(place, point) : sum_at(place, 0) + sum_at(place, 1);
}

KERNEL sketch_forward(char* x, char* out, Real* partial_sums, const u32* records, Sources sources, const u32* members,
                      u32 depth, Plan plan, Real scale) {
  WorkRange work(plan);
  PrefetchedTile prefetched;
  bool is_fetched = false;
  ROLLED
  while (work.left) {
    const Reduction reduction(plan.tiling, work.next);
    const u32 length = work.split_length(reduction);
    UNROLL
    for (int i = 0; i < ROWS / VECTOR; ++i) shared_memory[i * THREADS + threadIdx.x] = {};
    ROLLED
    for (u32 left = length; left; --left) {
      if (!is_fetched) prefetched.fetch_within_bounds(Step(plan, x, records, work.next), sources);
      Real v[ROWS];
      UNROLL
      for (int a = 0; a < ROWS; ++a) v[a] = prefetched.signs.applied((Real)prefetched.numbers[a], a);

      const u32* const record = record_of(records, Step::tile(work.next), LANES);
      const ShiftedLanes shifted(record, LANES, own_lane());
      LaneSigns signs;
      signs.load(record, 1, LANES, own_lane());
      const bool more = work.advance(plan);
      const Step next(plan, x, records, work.next);
      is_fetched = more && next.is_whole;

      if (PREFETCHES) prefetched.fetch_if<ROWS>(is_fetched, next, sources, 0);
      all_butterflies<ROWS>(v);
      __syncthreads();
      UNROLL
      for (int first = 0; first < ROWS; first += 32) {
        add_rows<32>(v + first, first, signs, [&](int b) { return &sum_at(shifted[b], own_layer()) + b * ROW_STEP; });
        if (!PREFETCHES) prefetched.fetch_if<32>(is_fetched, next, sources, first);
      }
    }
    __syncthreads();
    const OutputView outputs = work.destination(plan, out, partial_sums, reduction, length);
    const u32 m = plan.outputs.per_row;
    write_outputs(outputs, 0, m, m, members, depth, SIZE, scale,
                  [](u32 at, u32 point) { return all_copies(at, point); });
    __syncthreads();
  }
}
