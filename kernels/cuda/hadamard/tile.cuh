// The Hadamard transform of one tile by one thread block: two passes in registers, with a transposition in shared
// memory between them.
//
// Layout: a tile has THREADS x VALUES numbers. Load p of thread t takes the WIDTH numbers from index (p * THREADS + t)
// * WIDTH on. So the bits of an index, from the lowest, and the place where their stages are done, are
//
//     | within a load | lowest thread bits | other thread bits | which load |
//     | first pass    | warp shuffles      | second pass       | first pass |
//
// Shuffles are needed only if THREADS exceeds VALUES. Only the bits in the stage mask are transformed. The others count
// short blocks or rows, so one tile can hold several of either.
#include "common/plan.cuh"
#include "common/rounding.cuh"
#include "common/vector_loads.cuh"
#include "hadamard/butterflies.cuh"

constexpr int LOADS = VALUES / WIDTH;
constexpr int TEAMS = THREADS / VALUES;  // each team of VALUES threads transposes a square of its own
constexpr int PITCH = VALUES + VECTOR;   // between threads' lines in shared memory, padded against bank conflicts
constexpr bool IS_ONE_BLOCK = STAGE_MASK == THREADS * VALUES - 1;  // the tile lies within one block of one row

extern __shared__ Vector shared_memory[];
DEVICE Real* shared_tile() { return (Real*)shared_memory; }

// Common variants have the stage mask as a constant. The rest leave STAGE_MASK at 0, and read it at run time.
DEVICE bool transforms_bit(const Tiling& tiling, int bit) {
  return (STAGE_MASK ? STAGE_MASK : (u32)tiling.stage_mask) >> bit & 1;
}

DEVICE void first_pass(const Tiling& tiling, Real* v) {
  UNROLL
  for (int stage = 0; stage < log2_of(VALUES); ++stage)
    if (transforms_bit(tiling, stage < log2_of(WIDTH) ? stage : stage + log2_of(THREADS)))
      butterflies<VALUES>(v, stage);
  UNROLL
  for (int bit = 0; bit < log2_of(TEAMS); ++bit) {
    if (!transforms_bit(tiling, log2_of(WIDTH) + bit)) continue;
    const Real sign = threadIdx.x >> bit & 1 ? -1 : 1;
    UNROLL
    for (int j = 0; j < VALUES; ++j) v[j] = sign * v[j] + from_lane_xor(v[j], 1 << bit);
  }
}

DEVICE void second_pass(const Tiling& tiling, Real* v) {
  UNROLL
  for (int stage = 0; stage < log2_of(VALUES); ++stage)
    if (transforms_bit(tiling, log2_of(WIDTH * TEAMS) + stage)) butterflies<VALUES>(v, stage);
}

DEVICE void write_own_line(const Real* v) {
  Vector* line = (Vector*)(shared_tile() + threadIdx.x * PITCH);
  UNROLL
  for (int j = 0; j < VALUES; j += VECTOR) {
    Vector vector;
    UNROLL
    for (int i = 0; i < VECTOR; ++i) vector.values[i] = v[j + i];
    line[j / VECTOR] = vector;
  }
}

DEVICE void read_own_line(Real* v) {
  const Vector* line = (const Vector*)(shared_tile() + threadIdx.x * PITCH);
  UNROLL
  for (int j = 0; j < VALUES; j += VECTOR) {
    const Vector vector = line[j / VECTOR];
    UNROLL
    for (int i = 0; i < VECTOR; ++i) v[j + i] = vector.values[i];
  }
}

// Value u of this thread's second pass. It reads down a column of its team's square, one number from each member's
// line.
DEVICE Real& across_lines(int u) {
  return shared_tile()[(u * TEAMS + threadIdx.x / VALUES) * PITCH + threadIdx.x % VALUES];
}

// Both passes. v comes in the order of the loads, and leaves in that of the second pass. The first barrier lets other
// threads finish with what shared memory held before.
DEVICE void transform(const Tiling& tiling, Real* v) {
  first_pass(tiling, v);
  __syncthreads();
  write_own_line(v);
  __syncthreads();
  UNROLL
  for (int u = 0; u < VALUES; ++u) v[u] = across_lines(u);
  second_pass(tiling, v);
}

// Returns v to the order of the loads. No other thread may still need the positions that this one writes.
DEVICE void transpose_back(Real* v) {
  UNROLL
  for (int u = 0; u < VALUES; ++u) across_lines(u) = v[u];
  __syncthreads();
  read_own_line(v);
}

// The rows and columns of an array that one tile covers.
struct TileView {
  i64 row, column;
  u32 rows, first, count;  // columns [first, first + count) of the tile exist

  DEVICE TileView(const Tiling& tiling, Cursor at)
      : row((i64)at.group << tiling.row_bits),
        column(tiling.first_column + ((i64)at.tile << tiling.column_bits)),
        rows(IS_ONE_BLOCK ? 1 : rows_in(tiling, at.group)),
        first(max(-column, (i64)0)),
        count(min(tiling.columns - column, (i64)1 << tiling.column_bits) - first) {}

  static DEVICE u32 row_of(const Tiling& tiling, u32 index) {
    return IS_ONE_BLOCK ? 0 : index >> tiling.row_shift & ((1 << tiling.row_bits) - 1);
  }

  static DEVICE u32 column_of(const Tiling& tiling, u32 index) {
    return IS_ONE_BLOCK ? index : index >> tiling.column_shift & ((1 << tiling.column_bits) - 1);
  }

  DEVICE bool is_whole(const Tiling& tiling) const { return (rows * count) >> log2_of(THREADS * VALUES); }

  // Calls visit(p, address) for each load p of a whole tile, with no bounds checks. `T` is the array's type.
  template <class T, class Visit>
  DEVICE void each_load(const Tiling& tiling, char* array, const Strides& strides, Visit visit) const {
    const u32 index = threadIdx.x * WIDTH;
    const i64 step = IS_ONE_BLOCK && WIDTH > 1 ? THREADS * WIDTH * sizeof(T) : strides.per_load;
    char* at =
        array + (row + row_of(tiling, index)) * strides.row + (column + column_of(tiling, index)) * strides.column;
    UNROLL
    for (int p = 0; p < LOADS; ++p, at += step) visit(p, at);
  }

  // Calls visit(p, row, column) for the loads that lie within the array.
  template <class Visit>
  DEVICE void each_load_in_bounds(const Tiling& tiling, Visit visit) const {
    const u32 own = opaque(threadIdx.x * WIDTH);
    UNROLL
    for (int p = 0; p < LOADS; ++p) {
      const u32 r = row_of(tiling, own + p * THREADS * WIDTH), c = column_of(tiling, own + p * THREADS * WIDTH);
      if (r < rows && c - first < count) visit(p, r, c);
    }
  }

  DEVICE char* corner(char* array, const Strides& strides) const {
    return array + row * strides.row + column * strides.column;
  }

  DEVICE void load(const Tiling& tiling, char* x, const Strides& strides, VectorLoad* loads) const {
    if (strides.is_regular && is_whole(tiling))
      return each_load<Input>(tiling, x, strides, [&](int p, char* at) { loads[p].load(at); });
    char* const start = corner(x, strides);
    UNROLL
    for (int p = 0; p < LOADS; ++p) loads[p].clear();
    each_load_in_bounds(tiling,
                        [&](int p, u32 r, u32 c) { loads[p].load(start + r * strides.row + c * strides.column); });
  }

  template <class T, bool Adds = false>
  DEVICE void store(const Tiling& tiling, char* out, const Strides& strides, const Real* v) const {
    struct alignas(WIDTH * sizeof(T)) Stored {
      T values[WIDTH];
    };
    const auto put = [&](int p, char* at) {
      Stored stored;
      if (Adds) stored = *(Stored*)at;
      UNROLL
      for (int i = 0; i < WIDTH; ++i)
        assign(stored.values[i], Adds ? stored.values[i] + v[p * WIDTH + i] : v[p * WIDTH + i]);
      *(Stored*)at = stored;
    };
    if (strides.is_regular && is_whole(tiling)) return each_load<T>(tiling, out, strides, put);
    char* const start = corner(out, strides);
    each_load_in_bounds(tiling, [&](int p, u32 r, u32 c) { put(p, start + r * strides.row + c * strides.column); });
  }
};
