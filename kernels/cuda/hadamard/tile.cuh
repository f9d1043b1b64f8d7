// The Hadamard transform of a tile: two passes in registers, with one transposition between them.
//
// A tile has THREADS x VALUES numbers. Packet p of thread t begins at index (p THREADS + t) WIDTH.
// So, from the lowest, the bits of an index are
//
//     | in a packet | lowest thread bits | other thread bits | which packet |
//     | first pass  | shuffles           | second pass       | first pass   |
//
// Shuffles are needed only where THREADS exceeds VALUES. A bit counts columns or rows, and only those
// in `levels` are transformed, so one tile can also hold several short blocks or several points.
#include "common/plan.cuh"
#include "common/vector_loads.cuh"
#include "hadamard/butterflies.cuh"

constexpr int PACKETS = VALUES / WIDTH;
constexpr int TEAMS = THREADS / VALUES;  // each transposes a square of its own
constexpr int PITCH = VALUES + VECTOR;   // of a thread's line in shared memory; this avoids bank conflicts
constexpr bool IS_ONE_BLOCK = LEVEL_MASK == THREADS * VALUES - 1;  // of one row

extern __shared__ Vector shared_memory[];
DEVICE Real* shared_tile() { return (Real*)shared_memory; }

// Rarer variants leave LEVEL_MASK at 0 and give it at run time.
DEVICE bool transforms_bit(const Tiling& tiling, int bit) {
  return (LEVEL_MASK ? LEVEL_MASK : (u32)tiling.levels) >> bit & 1;
}

DEVICE void first_pass(const Tiling& tiling, Real* v) {
  UNROLL for (int level = 0; level < log2_of(VALUES); ++level)
    if (transforms_bit(tiling, level < log2_of(WIDTH) ? level : level + log2_of(THREADS))) butterflies<VALUES>(v, level);
  UNROLL for (int bit = 0; bit < log2_of(TEAMS); ++bit) {
    if (!transforms_bit(tiling, log2_of(WIDTH) + bit)) continue;
    const Real sign = threadIdx.x >> bit & 1 ? -1 : 1;
    UNROLL for (int j = 0; j < VALUES; ++j) v[j] = sign * v[j] + from_lane_xor(v[j], 1 << bit);
  }
}

DEVICE void second_pass(const Tiling& tiling, Real* v) {
  UNROLL for (int level = 0; level < log2_of(VALUES); ++level)
    if (transforms_bit(tiling, log2_of(WIDTH * TEAMS) + level)) butterflies<VALUES>(v, level);
}

DEVICE void write_own_line(const Real* v) {
  Vector* line = (Vector*)(shared_tile() + threadIdx.x * PITCH);
  UNROLL for (int j = 0; j < VALUES; j += VECTOR) {
    Vector vector;
    UNROLL for (int i = 0; i < VECTOR; ++i) vector.values[i] = v[j + i];
    line[j / VECTOR] = vector;
  }
}

DEVICE void read_own_line(Real* v) {
  const Vector* line = (const Vector*)(shared_tile() + threadIdx.x * PITCH);
  UNROLL for (int j = 0; j < VALUES; j += VECTOR) {
    const Vector vector = line[j / VECTOR];
    UNROLL for (int i = 0; i < VECTOR; ++i) v[j + i] = vector.values[i];
  }
}

// Value u of the second pass: one place in each line of this thread's team.
DEVICE Real& across_lines(int u) {
  return shared_tile()[(u * TEAMS + threadIdx.x / VALUES) * PITCH + threadIdx.x % VALUES];
}

// From the packets' order to the second pass's. It waits until the tile is free.
DEVICE void transform(const Tiling& tiling, Real* v) {
  first_pass(tiling, v);
  __syncthreads();
  write_own_line(v);
  __syncthreads();
  UNROLL for (int u = 0; u < VALUES; ++u) v[u] = across_lines(u);
  second_pass(tiling, v);
}

// Back to the packets' order. No other thread may still need this one's places.
DEVICE void transpose_back(Real* v) {
  UNROLL for (int u = 0; u < VALUES; ++u) across_lines(u) = v[u];
  __syncthreads();
  read_own_line(v);
}

// The part of an array that one tile covers.
struct Window {
  i64 row, column;
  u32 rows, first, held;  // columns [first, first + held) of the tile exist

  DEVICE Window(const Tiling& tiling, Cursor at)
      : row((i64)at.group << tiling.row_bits),
        column(tiling.first_column + ((i64)at.tile << tiling.column_bits)),
        rows(IS_ONE_BLOCK ? 1 : rows_in(tiling, at.group)),
        first(max(-column, (i64)0)),
        held(min(tiling.columns - column, (i64)1 << tiling.column_bits) - first) {}

  static DEVICE u32 row_of(const Tiling& tiling, u32 index) {
    return IS_ONE_BLOCK ? 0 : index >> tiling.row_shift & ((1 << tiling.row_bits) - 1);
  }

  static DEVICE u32 column_of(const Tiling& tiling, u32 index) {
    return IS_ONE_BLOCK ? index : index >> tiling.column_shift & ((1 << tiling.column_bits) - 1);
  }

  DEVICE bool is_whole(const Tiling& tiling) const { return (rows * held) >> log2_of(THREADS * VALUES); }

  // Calls visit(p, address) for every packet, with no bounds logic. `T` is the array's type.
  template <class T, class Visit>
  DEVICE void each_packet(const Tiling& tiling, char* array, const Strides& strides, Visit visit) const {
    const u32 index = threadIdx.x * WIDTH;
    const i64 step = IS_ONE_BLOCK && WIDTH > 1 ? THREADS * WIDTH * sizeof(T) : strides.packet;
    char* at = array + (row + row_of(tiling, index)) * strides.row + (column + column_of(tiling, index)) * strides.column;
    UNROLL for (int p = 0; p < PACKETS; ++p, at += step) visit(p, at);
  }

  // Calls visit(p, row, column) for the packets that exist.
  template <class Visit>
  DEVICE void each_held_packet(const Tiling& tiling, Visit visit) const {
    const u32 own = opaque(threadIdx.x * WIDTH);
    UNROLL for (int p = 0; p < PACKETS; ++p) {
      const u32 r = row_of(tiling, own + p * THREADS * WIDTH), c = column_of(tiling, own + p * THREADS * WIDTH);
      if (r < rows && c - first < held) visit(p, r, c);
    }
  }

  DEVICE char* corner(char* array, const Strides& strides) const {
    return array + row * strides.row + column * strides.column;
  }

  DEVICE void load(const Tiling& tiling, char* x, const Strides& strides, Packet* packets) const {
    if (strides.is_regular && is_whole(tiling))
      return each_packet<Input>(tiling, x, strides, [&](int p, char* at) { packets[p].load(at); });
    char* const start = corner(x, strides);
    UNROLL for (int p = 0; p < PACKETS; ++p) packets[p].clear();
    each_held_packet(tiling, [&](int p, u32 r, u32 c) { packets[p].load(start + r * strides.row + c * strides.column); });
  }

  template <bool Adds = false>
  DEVICE void store(const Tiling& tiling, char* out, const Strides& strides, const Real* v) const {
    struct alignas(WIDTH * sizeof(Real)) Stored {
      Real values[WIDTH];
    };
    const auto put = [&](int p, char* at) {
      Stored stored;
      if (Adds) stored = *(Stored*)at;
      UNROLL for (int i = 0; i < WIDTH; ++i) stored.values[i] = Adds ? stored.values[i] + v[p * WIDTH + i] : v[p * WIDTH + i];
      *(Stored*)at = stored;
    };
    if (strides.is_regular && is_whole(tiling)) return each_packet<Real>(tiling, out, strides, put);
    char* const start = corner(out, strides);
    each_held_packet(tiling, [&](int p, u32 r, u32 c) { put(p, start + r * strides.row + c * strides.column); });
  }
};
