// Runs a grid: block after block, and in a block each warp in turn up to the next barrier.
//
// A warp executes an instruction for all of its active lanes at once. Where they part at a branch,
// each side runs up to the branch's `rejoin`, and they go on together from there.
#include <cfenv>
#include <cstdio>
#include <cstring>
#include <deque>

#include "memory.h"
#include "tensor_cores.h"

namespace {

struct Path {
  s32 next, rejoin;
  u32 lanes;
};

// An asynchronous copy to shared memory, which lands only at its wait.
struct Copy {
  u64 target;
  u32 size, group;
  u8 bytes[16];
};

// Calls visit(lane) for each lane of the mask.
template <class Visitor>
void each_lane(u32 mask, Visitor visit) {
  for (; mask; mask &= mask - 1) visit(__builtin_ctz(mask));
}

class Warp {
 public:
  Warp(Launch& launch, GlobalMemory& global, SharedMemory& shared, int index, Row* rows)
      : launch_(launch), global_(global), shared_(shared), rows_(rows), local_(WARP * launch.local_bytes) {
    const u32* size = launch.block;
    now_.warp = index;
    for (u32 lane = 0; lane < WARP; ++lane) {
      const u32 thread = index * WARP + lane;
      present_ |= u32(thread < size[0] * size[1] * size[2]) << lane;
      rows[TID].lane[lane] = thread % size[0];
      rows[TID + 1].lane[lane] = thread / size[0] % size[1];
      rows[TID + 2].lane[lane] = thread / size[0] / size[1];
      rows[LANEID].lane[lane] = lane;
      std::copy_n(launch.arguments, launch.argument_bytes, local_.begin() + lane * launch.local_bytes);
    }
    for (int axis = 0; axis < 3; ++axis) fill(NTID + axis, size[axis]), fill(NCTAID + axis, launch.grid[axis]);
    for (u32 i = 0; i < launch.constant_count; ++i) fill(launch.constants[2 * i], launch.constants[2 * i + 1]);
  }

  void start_block(u64 block) {
    fill(CTAID, block % launch_.grid[0]);
    fill(CTAID + 1, block / launch_.grid[0] % launch_.grid[1]);
    fill(CTAID + 2, block / launch_.grid[0] / launch_.grid[1]);
    now_.block = block + 1, now_.barriers = 0;
    alive_ = present_;
    for (auto& copies : copies_) copies.clear();
    paths_.assign(1, {0, -1, alive_});
  }

  // Returns the barrier at which the warp stopped, or -1 at its end.
  s32 run() {
    while (!paths_.empty()) {
      Path& path = paths_.back();
      const u32 lanes = path.lanes & alive_;
      if (!lanes || path.next == path.rejoin) {
        paths_.pop_back();
        continue;
      }
      const s32 at = launch_.fault_at = path.next++;
      const Instruction& instruction = launch_.code[at];
      launch_.counts.instructions += instruction.counted;
      const u32 active = instruction.guard < 0 ? lanes : lanes & passing_guard(instruction);
      if (!active) continue;
      switch (instruction.kind) {
        case COMPUTE: compute(instruction, active); break;
        case LOAD:
        case STORE:
        case ATOMIC: move_memory(instruction, active); break;
        case BRANCH: branch(instruction, active, lanes & ~active); break;
        case EXIT: alive_ &= ~active; break;
        case TRAP: throw Fault{"trap or failed assertion"};
        case SHUFFLE: shuffle(instruction, active); break;
        case BALLOT: ballot(instruction, active); break;
        case PRODUCT: multiply(instruction, active); break;
        case COPY: start_copies(instruction, active); break;
        case COMMIT: each_lane(active, [&](int lane) { ++groups_[lane]; }); break;
        case WAIT: end_copies(instruction.count, active); break;
        case WARP_BARRIER:
          check_mask(rows_[instruction.in[0]], active);
          now_.warp_barriers += active == alive_;
          break;
        case BARRIER:
          if (active != present_) throw Fault{"not all threads reach the barrier"};
          ++now_.barriers;
          return at;
      }
    }
    return -1;
  }

 private:
  void fill(int row, u64 value) { std::fill_n(rows_[row].lane, WARP, value); }

  static u32 true_lanes(const Row& predicate) {
    u32 mask = 0;
    for (u32 lane = 0; lane < WARP; ++lane) mask |= u32(predicate.lane[lane] & 1) << lane;
    return mask;
  }

  u32 passing_guard(const Instruction& instruction) const {
    const u32 mask = true_lanes(rows_[instruction.guard]);
    return instruction.negated ? ~mask : mask;
  }

  void write(int row, const Row& values, u32 active) {
    u64* out = rows_[row].lane;
    for (u64 lane = 0; lane < WARP; ++lane) out[lane] = u64(active) >> lane & 1 ? values.lane[lane] : out[lane];
  }

  void compute(const Instruction& instruction, u32 active) {
    static constexpr int MODES[] = {FE_TONEAREST, FE_TOWARDZERO, FE_DOWNWARD, FE_UPWARD};
    const s32* in = instruction.in;
    const bool whole = active == ALL_LANES;
    Row partial;
    if (instruction.mode != NEAREST) std::fesetround(MODES[instruction.mode]);
    instruction.operation(whole ? rows_[instruction.out[0]] : partial, rows_[in[0]], rows_[in[1]], rows_[in[2]],
                          rows_[in[3]]);
    if (instruction.mode != NEAREST) std::fesetround(FE_TONEAREST);
    if (!whole) write(instruction.out[0], partial, active);
  }

  void branch(const Instruction& instruction, u32 taken, u32 others) {
    Path& path = paths_.back();
    if (!others) {
      path.next = instruction.target;
      return;
    }
    const s32 following = path.next;
    path.next = instruction.rejoin;
    for (const auto [start, lanes] : {std::pair(following, others), std::pair(instruction.target, taken)}) {
      // Lanes that only have to leave do so now, so that a shuffle does not wait for them.
      if (launch_.code[start].kind == EXIT && launch_.code[start].guard < 0) alive_ &= ~lanes;
      paths_.push_back({start, instruction.rejoin, lanes});
    }
  }

  // Each lane must name itself, and only lanes that are here with the same mask or have left.
  void check_mask(const Row& masks, u32 active) const {
    each_lane(active, [&](int lane) {
      const u32 mask = masks.lane[lane];
      if (!(mask >> lane & 1)) throw Fault{"a lane is missing from its own shuffle mask"};
      if (mask & alive_ & ~active) throw Fault{"the shuffle mask names a lane that is elsewhere"};
      if (u32(masks.lane[__builtin_ctz(mask & active)]) != mask) throw Fault{"lanes disagree on the shuffle mask"};
    });
  }

  void shuffle(const Instruction& instruction, u32 active) {
    const s32* in = instruction.in;
    const Row &values = rows_[in[0]], &masks = rows_[in[3]];
    check_mask(masks, active);
    Row moved, in_range;
    each_lane(active, [&](int lane) {
      const int b = rows_[in[1]].lane[lane] & 31, control = rows_[in[2]].lane[lane], segment = control >> 8 & 31;
      const int limit = (lane & segment) | (control & 31 & ~segment);
      const int wanted[] = {lane - b, lane + b, lane ^ b, (lane & segment) | (b & ~segment)};
      const int source = wanted[instruction.mode];
      const bool valid = instruction.mode == UP ? source >= limit : source <= limit;
      if (valid && !((active & masks.lane[lane]) >> source & 1)) throw Fault{"a shuffle reads outside its mask"};
      moved.lane[lane] = values.lane[valid ? source : lane];
      in_range.lane[lane] = valid;
    });
    write(instruction.out[0], moved, active);
    write(instruction.out[1], in_range, active);
    launch_.counts.wavefronts += launch_.watch;
  }

  void ballot(const Instruction& instruction, u32 active) {
    const Row& masks = rows_[instruction.in[1]];
    check_mask(masks, active);
    const u32 votes = true_lanes(rows_[instruction.in[0]]) & active;
    each_lane(active, [&](int lane) { rows_[instruction.out[0]].lane[lane] = votes & masks.lane[lane]; });
  }

  void multiply(const Instruction& instruction, u32 active) {
    if (active != ALL_LANES) throw Fault{"not all lanes reach the product"};
    const s32* in = instruction.in;
    Row d[4];
    tensor_cores::multiply({&rows_[in[0]], &rows_[in[1]], &rows_[in[2]], &rows_[in[3]], &rows_[in[4]]},
                           instruction.mode, d);
    for (int i = 0; i < 4; ++i) rows_[instruction.out[i]] = d[i];
  }

  // The inputs are the two addresses, and how many bytes to read. Zeros fill the rest.
  void start_copies(const Instruction& instruction, u32 active) {
    Request to_global, to_shared;
    each_lane(active, [&](int lane) {
      const auto input = [&](int i) { return rows_[instruction.in[i]].lane[lane]; };
      Copy copy = {input(0) % WINDOW_BYTES, u32(instruction.width), groups_[lane], {}};
      const u32 read = input(2);
      if (read > copy.size) throw Fault{"a copy reads more than it writes"};
      now_.lane = lane;
      if (read)
        std::copy_n(global_.at(input(1), read, READ, now_, copy.size), read, copy.bytes), to_global.add(lane, input(1));
      shared_.start_copy(copy.target, copy.size, now_), to_shared.add(lane, copy.target);
      copies_[lane].push_back(copy);
    });
    if (!launch_.watch) return;
    to_global.count_sectors(launch_.counts);
    to_shared.count_wavefronts(instruction.width, launch_.counts);
  }

  // Lands all but each lane's latest groups, and the one that it has not committed.
  void end_copies(u32 latest, u32 active) {
    each_lane(active, [&](int lane) {
      now_.lane = lane;
      for (auto& copies = copies_[lane]; !copies.empty() && copies.front().group + latest < groups_[lane];
           copies.pop_front())
        shared_.end_copy(copies.front().target, copies.front().size, copies.front().bytes, now_);
    });
  }

  void move_memory(const Instruction& instruction, u32 active) {
    switch (instruction.is_signed ? -instruction.width : instruction.width) {
      case 1: return move_as<u8>(instruction, active);
      case 2: return move_as<u16>(instruction, active);
      case 4: return move_as<u32>(instruction, active);
      case -1: return move_as<s8>(instruction, active);
      case -2: return move_as<s16>(instruction, active);
      case -4: return move_as<s32>(instruction, active);
      default: return move_as<u64>(instruction, active);
    }
  }

  template <class T>
  void move_as(const Instruction& instruction, u32 active) {
    const u32 size = sizeof(T) * instruction.count;
    const Access access = instruction.kind == LOAD ? READ : instruction.kind == STORE ? WRITE : UPDATE;
    Request to_global, to_shared;
    each_lane(active, [&](int lane) {
      u64 address = rows_[instruction.in[0]].lane[lane] + instruction.offset;
      const Space space = resolve(Space(instruction.mode), address);
      now_.lane = lane;
      u8* bytes = space == GLOBAL   ? global_.at(address, size, access, now_)
                  : space == SHARED ? shared_.at(address, size, access, now_)
                                    : local_at(address, size, lane);
      if (launch_.watch && space != LOCAL) (space == GLOBAL ? to_global : to_shared).add(lane, address);
      transfer(instruction, reinterpret_cast<T*>(bytes), lane);
    });
    if (!launch_.watch) return;
    to_global.count_sectors(launch_.counts);
    to_shared.count_wavefronts(size, launch_.counts);
  }

  // Finds a generic address's space, and makes the address one within it.
  static Space resolve(Space space, u64& address) {
    if (space == GENERIC)
      space = address - SHARED_WINDOW < WINDOW_BYTES ? SHARED : address - LOCAL_WINDOW < WINDOW_BYTES ? LOCAL : GLOBAL;
    if (space != GLOBAL) address %= WINDOW_BYTES;
    return space;
  }

  u8* local_at(u64 address, u32 size, int lane) {
    if (address + size > launch_.local_bytes) throw Fault{"local address out of bounds"};
    return &local_[lane * launch_.local_bytes + address];
  }

  template <class T>
  void transfer(const Instruction& instruction, T* values, int lane) {
    const s32 *in = instruction.in, *out = instruction.out;
    if (instruction.kind == LOAD) {
      for (int i = 0; i < instruction.count; ++i) rows_[out[i]].lane[lane] = values[i];
    } else if (instruction.kind == STORE) {
      for (int i = 0; i < instruction.count; ++i) values[i] = rows_[in[1 + i]].lane[lane];
    } else {
      Row before = {}, after;
      before.lane[lane] = *values;
      instruction.operation(after, before, rows_[in[1]], rows_[in[2]], before);
      *values = after.lane[lane];
      rows_[out[0]].lane[lane] = before.lane[lane];
    }
  }

  Launch& launch_;
  GlobalMemory& global_;
  SharedMemory& shared_;
  Row* rows_;
  std::vector<u8> local_;
  std::vector<Path> paths_;
  std::deque<Copy> copies_[WARP];
  u32 groups_[WARP] = {};  // that each lane has committed
  u32 present_ = 0, alive_ = 0;
  Visit now_;
};

void run_block(std::vector<Warp>& warps, bool backwards) {
  for (s32 barrier = 0; barrier >= 0;) {
    for (size_t i = 0; i < warps.size(); ++i) {
      const s32 reached = warps[backwards ? warps.size() - 1 - i : i].run();
      if (i > 0 && reached != barrier) throw Fault{"not all threads reach the barrier"};
      barrier = reached;
    }
  }
}

}  // namespace

// Returns false after a fault, which it describes in `launch`. Calls must not overlap.
extern "C" bool run_launch(Launch& launch) {
  static std::vector<Row> registers;  // kept, because new pages would cost more than most launches
  const u32 warp_count = (launch.block[0] * launch.block[1] * launch.block[2] + WARP - 1) / WARP;
  registers.resize(std::max<size_t>(registers.size(), size_t(warp_count) * launch.rows));
  GlobalMemory global(launch);
  SharedMemory shared(launch);
  std::vector<Warp> warps;
  for (u32 i = 0; i < warp_count; ++i) warps.emplace_back(launch, global, shared, i, &registers[i * launch.rows]);

  for (u64 block = 0; block < u64(launch.grid[0]) * launch.grid[1] * launch.grid[2]; ++block) {
    shared.start_block();
    for (Warp& warp : warps) warp.start_block(block);
    try {
      run_block(warps, block % 2);  // no order of warps may be relied on
    } catch (const Fault& fault) {
      std::snprintf(launch.fault, sizeof launch.fault, "%s, in block %lu", fault.cause, block);
      return false;
    }
  }
  return true;
}
