// What Python hands to the interpreter. The structs mirror those of ../native.py.
#pragma once
#include <cstdint>

using u8 = std::uint8_t;
using u16 = std::uint16_t;
using u32 = std::uint32_t;
using u64 = std::uint64_t;
using s8 = std::int8_t;
using s16 = std::int16_t;
using s32 = std::int32_t;
using s64 = std::int64_t;

constexpr int WARP = 32;
constexpr u32 ALL_LANES = 0xffffffff;

// A register of a whole warp. Constants and special registers have rows too.
struct alignas(64) Row {
  u64 lane[WARP];
};

// One PTX operation on every lane. See arithmetic.cpp.
using Operation = void (*)(Row& out, const Row& a, const Row& b, const Row& c, const Row& d);

enum Kind : s32 {
  COMPUTE,
  LOAD,
  STORE,
  ATOMIC,
  BRANCH,
  EXIT,
  TRAP,
  BARRIER,
  WARP_BARRIER,
  SHUFFLE,
  BALLOT,
  PRODUCT,
  COPY,
  COMMIT,
  WAIT
};
enum Space : s32 { GLOBAL, SHARED, LOCAL, GENERIC };
enum ShuffleMode : s32 { UP, DOWN, BUTTERFLY, INDEXED };
enum Rounding : s32 { NEAREST, TOWARD_ZERO, DOWNWARD, UPWARD };

// The first rows of every kernel. Those of a vector are x, y and z in turn.
enum SpecialRow { TID = 0, NTID = 3, CTAID = 6, NCTAID = 9, LANEID = 12 };

// Generic addresses in these ranges lead to shared and local memory.
constexpr u64 SHARED_WINDOW = u64(1) << 56, LOCAL_WINDOW = u64(2) << 56, WINDOW_BYTES = u64(1) << 32;

struct Instruction {
  Operation operation;  // of COMPUTE and ATOMIC
  s64 offset;           // added to the address in in[0]
  Kind kind;
  s32 mode;       // a Space, ShuffleMode or Rounding, by the kind. For a PRODUCT, whether it is of bfloat16
  s32 guard;      // the row of the predicate, or -1
  s32 negated;    // the lanes whose predicate is false take part
  s32 counted;    // false for all but the first of the steps that one PTX instruction became
  s32 width;      // bytes per value in memory
  s32 count;      // values per lane in memory
  s32 is_signed;  // a load extends the sign
  s32 target;     // of a branch
  s32 rejoin;     // where lanes that part at a branch meet again
  s32 out[4];
  s32 in[5];
};

// An allocation that a kernel was given, and the bytes that the kernel moved in it.
struct Region {
  u64 begin, end, bytes_read, bytes_written;
};

// Instructions are counted once per warp. A sector is 32 bytes of global memory. A wavefront is
// one turn of the 32 shared-memory banks, which a shuffle takes too.
struct Counts {
  u64 instructions, sectors, wavefronts, bank_conflicts;
};

struct Launch {
  const Instruction* code;
  const u64* constants;  // pairs of a row and its value
  const u8* arguments;   // they lie at the start of each thread's local memory
  Region* regions;
  u32 constant_count, argument_bytes, region_count, rows, local_bytes;
  u32 static_shared_bytes, dynamic_shared_start, dynamic_shared_bytes;
  u32 shared_granule, global_granule;  // the narrowest store, at most 4 bytes: the race checks' unit
  u32 grid[3], block[3];
  u32 watch;  // also count sectors and wavefronts, and look for races in global memory
  Counts counts;
  s32 fault_at;  // the instruction
  char fault[200];
};
