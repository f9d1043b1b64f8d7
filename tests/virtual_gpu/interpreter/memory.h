// Global and shared memory as a kernel sees them: exact bounds, races and traffic.
#pragma once
#include <algorithm>
#include <unordered_map>
#include <vector>

#include "program.h"

struct Fault {
  const char* cause;
};

// Who made an access, and how many barriers had passed.
struct Visit {
  static constexpr s16 SEVERAL = -1;
  u32 block = 0;  // counts from 1, so that 0 is "never"
  u32 barriers = 0, warp_barriers = 0;
  s16 warp = 0, lane = 0;

  bool is_unordered_with(const Visit& now) const {
    if (block != now.block) return block != 0;
    if (barriers != now.barriers) return false;
    return warp != now.warp || (warp_barriers == now.warp_barriers && lane != now.lane);
  }
};

// The last accesses to a few bytes. Two race if one writes and no barrier lies between them.
struct History {
  Visit read, written;
  bool is_arriving = false;  // an asynchronous copy to them has begun, and has not been waited for

  bool races_with_read(const Visit& now) {
    if (!read.is_unordered_with(now)) {
      read = now;
    } else if (read.block == now.block) {  // a write must come after all of these readers
      read = {now.block, now.barriers, now.warp_barriers, read.warp == now.warp ? now.warp : Visit::SEVERAL,
              Visit::SEVERAL};
    }
    return written.is_unordered_with(now);
  }

  bool races_with_write(const Visit& now) {
    const bool races = read.is_unordered_with(now) || written.is_unordered_with(now);
    written = now;
    return races;
  }
};

enum Access { READ, WRITE, UPDATE };  // an atomic update races with nothing

class SharedMemory {
 public:
  explicit SharedMemory(const Launch& launch)
      : launch_(launch),
        shift_(__builtin_ctz(launch.shared_granule)),
        bytes_(launch.dynamic_shared_start + launch.dynamic_shared_bytes),
        histories_((bytes_.size() >> shift_) + 1) {}

  void start_block() { std::fill(histories_.begin(), histories_.end(), History()); }

  u8* at(u64 address, u32 size, Access access, const Visit& now) {
    const u64 end = address < launch_.dynamic_shared_start ? launch_.static_shared_bytes : bytes_.size();
    if (address >= end || address + size > end) throw Fault{"shared address out of bounds"};
    if (address & (size - 1)) throw Fault{"misaligned shared address"};
    for (u64 cell = address >> shift_; cell <= (address + size - 1) >> shift_; ++cell) {
      History& history = histories_[cell];
      if (history.is_arriving) throw Fault{"use of shared memory before the wait for its copy"};
      if (access != WRITE && history.written.block == 0) throw Fault{"read of unwritten shared memory"};
      if (access == READ ? history.races_with_read(now) : access == WRITE && history.races_with_write(now))
        throw Fault{"race in shared memory"};
    }
    return &bytes_[address];
  }

  // A copy may write at any time from its start to its wait. So it counts as a write at both.
  void start_copy(u64 address, u32 size, const Visit& now) {
    std::fill_n(at(address, size, WRITE, now), size, 0xff);
    mark(address, size, true);
  }

  void end_copy(u64 address, u32 size, const u8* bytes, const Visit& now) {
    mark(address, size, false);
    std::copy_n(bytes, size, at(address, size, WRITE, now));
  }

 private:
  void mark(u64 address, u32 size, bool is_arriving) {
    for (u64 cell = address >> shift_; cell < (address + size) >> shift_; ++cell)
      histories_[cell].is_arriving = is_arriving;
  }

  const Launch& launch_;
  int shift_;
  std::vector<u8> bytes_;
  std::vector<History> histories_;
};

// A kernel may touch only the allocations that its arguments point into.
class GlobalMemory {
 public:
  explicit GlobalMemory(Launch& launch) : launch_(launch), shift_(__builtin_ctz(launch.global_granule)) {}

  // An access is aligned to its size, unless it is the start of a wider one.
  u8* at(u64 address, u32 size, Access access, const Visit& now, u32 alignment = 0) {
    if (address < latest_->begin || address > latest_->end - size) latest_ = region_of(address, size);
    if (address & ((alignment ? alignment : size) - 1)) throw Fault{"misaligned global address"};
    (access == READ ? latest_->bytes_read : latest_->bytes_written) += size;
    if (launch_.watch && access != UPDATE) check_races(address, size, access, now);
    return reinterpret_cast<u8*>(address);
  }

 private:
  static constexpr int PAGE = 1024;  // histories are made a page at a time

  Region* region_of(u64 address, u32 size) const {
    for (Region* region = launch_.regions; region < launch_.regions + launch_.region_count; ++region)
      if (region->begin <= address && address <= region->end - size) return region;
    throw Fault{"global address out of bounds"};
  }

  void check_races(u64 address, u32 size, Access access, const Visit& now) {
    for (u64 cell = address >> shift_; cell <= (address + size - 1) >> shift_; ++cell) {
      std::vector<History>& page = pages_[cell / PAGE];
      page.resize(PAGE);
      History& history = page[cell % PAGE];
      if (access == READ ? history.races_with_read(now) : history.races_with_write(now))
        throw Fault{"race in global memory"};
    }
  }

  Launch& launch_;
  int shift_;
  Region nowhere_ = {~u64(0), ~u64(0), 0, 0};
  Region* latest_ = &nowhere_;
  std::unordered_map<u64, std::vector<History>> pages_;
};

// The addresses of one warp instruction in one space.
class Request {
 public:
  void add(int lane, u64 address) { lanes_ |= u32(1) << lane, addresses_[lane] = address; }

  // No cache is modelled: each instruction pays for every sector that it touches.
  void count_sectors(Counts& counts) const {
    u64 sectors[WARP];
    counts.sectors += distinct(0, WARP, 32, sectors);
  }

  // Wide accesses are served 128 bytes at a time. Within such a group of lanes, a bank gives one
  // word per wavefront.
  void count_wavefronts(u32 size, Counts& counts) const {
    const int unit = std::max<int>(size, 4), group = 128 / unit;
    for (int first = 0; first < WARP; first += group) {
      u64 units[WARP];
      int depths[WARP] = {}, deepest = 0;
      for (int i = distinct(first, first + group, unit, units); i--;)
        deepest = std::max(deepest, ++depths[units[i] % group]);
      counts.wavefronts += deepest;
      counts.bank_conflicts += std::max(deepest - 1, 0);
    }
  }

 private:
  int distinct(int first, int last, int unit, u64* found) const {
    int count = 0;
    for (int lane = first; lane < last; ++lane)
      if (lanes_ >> lane & 1) found[count++] = addresses_[lane] / unit;
    std::sort(found, found + count);
    return std::unique(found, found + count) - found;
  }

  u32 lanes_ = 0;
  u64 addresses_[WARP];
};
