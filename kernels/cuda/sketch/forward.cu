// fastjl.sketch in one read of the input, with the sums in shared memory.
//
// A thread block takes LANES lanes of POINTS points. Where that is only half a warp, it takes COPIES = 2
// tiles at a time, each with sums of its own. common/plan.cuh's tiles are these steps.
//
// The next tile's loads are issued before this tile's butterflies, or, where registers are too few for
// that (LOADS_EARLY is 0), as each 32 rows have been added to the sums.
#include "common/plan.cuh"
#include "sketch/tile.cuh"

constexpr int SIZE = ROWS * LANES, DEPTH = POINTS * COPIES, ROW_STEP = LANES * DEPTH;

extern __shared__ Vector shared_memory[];

// Neighbouring threads take the points or copies, so that they load whole sectors and use different banks.
DEVICE Real& sum_at(u32 place, u32 layer) { return ((Real*)shared_memory)[place * DEPTH + layer]; }
DEVICE u32 own_lane() { return threadIdx.x / DEPTH; }
DEVICE u32 own_layer() { return threadIdx.x % DEPTH; }

// What this thread reads in one step.
struct Step {
  const u32* record;
  Window window;
  bool is_whole;  // for all threads

  DEVICE Step(const Plan& plan, char* x, const u32* records, Cursor at)
      : record(record_of(records, tile(at), LANES)),
        window(KINDS ? Window(x, tile(at), point(plan.tiling, at))
                     : Window(x + point(plan.tiling, at) * plan.long_side.row, plan.long_side.column,
                              plan.tiling.columns, plan.tiling.first_column + tile(at) * SIZE, SIZE)) {
    const i64 column = plan.tiling.first_column + (i64)at.tile * COPIES * SIZE;
    is_whole = KINDS || (column >= 0 && column + COPIES * SIZE <= plan.tiling.columns);
  }

  static DEVICE i64 tile(Cursor at) { return (i64)at.tile * COPIES + own_layer() / POINTS; }

  // Spare threads repeat the last point.
  static DEVICE i64 point(const Tiling& tiling, Cursor at) {
    return min((i64)at.group * POINTS + own_layer() % POINTS, tiling.rows - 1);
  }
};

// `Held` is `Input`, whose conversion would wait for the load, unless that is wider than `Real`.
struct Incoming {
  Held numbers[ROWS];
  LaneSigns signs;

  DEVICE void fetch_within_bounds(const Step& step, const Sources& sources) {
    signs.load(step.record, 0, LANES, own_lane());
    const u32 lane = opaque(own_lane());
    step.window.with_reader<Input>([&](auto read) {
    UNROLL for (int a = 0; a < ROWS; ++a) {
        const u32 place = sources.keys[a] ^ lane;
        numbers[a] = step.window.holds(place) ? (Held)read(place) : Held{};
      }
    });
  }

  // Clearing tells the compiler that the old tile's registers are free either way.
  template <int Count>
  DEVICE void fetch_if(bool is_whole, const Step& step, const Sources& sources, int first) {
    if (is_whole) {
      if (first == 0) signs.load(step.record, 0, LANES, own_lane());
      const u32 lane = opaque(own_lane());
      step.window.with_reader<Input>([&](auto read) {
        UNROLL for (int a = first; a < first + Count; ++a) numbers[a] = (Held)read(sources.keys[a] ^ lane);
      });
    } else {
      UNROLL for (int a = first; a < first + Count; ++a) numbers[a] = Held{};
    }
  }
};

// Column i of `members` lists the sums of output i, and then SIZE. With no `depth` they are the outputs.
DEVICE void write_outputs(const Plan& plan, const Slots& slots, const u32* members, u32 depth, Real scale) {
  const u32 m = plan.outputs.per_row;
  const auto all_copies = [](u32 place, u32 point) {
    return COPIES == 1 ? sum_at(place, point) : sum_at(place, 0) + sum_at(place, 1);
  };
  ROLLED for (u32 point = 0; point < slots.rows; ++point) {
    char* const row = slots.corner + point * slots.row_stride;
    UNROLL_BY(2) for (u32 i = threadIdx.x; i < m; i += THREADS) {
      Real total = depth ? 0 : all_copies(i, point);
      ROLLED for (u32 k = 0; k < depth; ++k)
        if (const u32 place = members[k * m + i]; place < SIZE) total += all_copies(place, point);
      *(Real*)(row + i * slots.stride) = total * scale;
    }
  }
}

KERNEL sketch_forward(char* x, char* out, Real* pieces, const u32* records, Sources sources, const u32* members,
                      u32 depth, Plan plan, Real scale) {
  Share share(plan);
  Incoming incoming;
  bool is_fetched = false;
  ROLLED while (share.left) {
    const Unit unit(plan.tiling, share.next);
    const u32 length = share.run_length(unit);
    UNROLL for (int i = 0; i < ROWS / VECTOR; ++i) shared_memory[i * THREADS + threadIdx.x] = {};
    ROLLED for (u32 left = length; left; --left) {
      if (!is_fetched) incoming.fetch_within_bounds(Step(plan, x, records, share.next), sources);
      Real v[ROWS];
      UNROLL for (int a = 0; a < ROWS; ++a) v[a] = incoming.signs.applied((Real)incoming.numbers[a], a);

      const u32* const record = record_of(records, Step::tile(share.next), LANES);
      const ShiftedLanes shifted(record, LANES, own_lane());
      LaneSigns signs;
      signs.load(record, 1, LANES, own_lane());
      const bool more = share.advance(plan);
      const Step next(plan, x, records, share.next);
      is_fetched = more && next.is_whole;

      if (LOADS_EARLY) incoming.fetch_if<ROWS>(is_fetched, next, sources, 0);
      transform<ROWS>(v);
      __syncthreads();
      UNROLL for (int first = 0; first < ROWS; first += 32) {
        add_rows<32>(v + first, first, signs, [&](int b) { return &sum_at(shifted[b], own_layer()) + b * ROW_STEP; });
        if (!LOADS_EARLY) incoming.fetch_if<32>(is_fetched, next, sources, first);
      }
    }
    __syncthreads();
    write_outputs(plan, share.destination(plan, out, pieces, unit, length), members, depth, scale);
    __syncthreads();
  }
}
