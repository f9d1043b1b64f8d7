// Runs thread blocks on the CPU: a fiber per thread, which yields at barriers and shuffles.
//
// Kernels built with -fsanitize=thread report every load and store to the __tsan hooks below.
// From those come the race check, the count of device traffic, and the count of bank conflicts.
#include <ucontext.h>

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <map>
#include <set>
#include <unordered_map>
#include <vector>

namespace {

constexpr int most_threads = 1024, warp = 32, stack_bytes = 1 << 16;
enum State { running, at_shuffle, at_barrier, finished };
enum Status { fine, divergent_shuffle, divergent_barrier };

struct Fiber {
  void* resume_point[5];
  State state;
  int shuffles;
  long shared_accesses;
};

Fiber fibers[most_threads];
char* stacks;
void* scheduler[5];
double shuffled[2][most_threads];
unsigned thread, block;
void (*body)(void**);
void** arguments;
char* shared;
unsigned long shared_bytes;

__attribute__((noipa)) void jump(void** to) { __builtin_longjmp(to, 1); }

__attribute__((noipa)) void switch_between(void** from, void** to) {
  if (!__builtin_setjmp(from)) jump(to);
}

void yield(State state) {
  fibers[thread].state = state;
  switch_between(fibers[thread].resume_point, scheduler);
}

void fiber_main() {
  for (;;) {
    yield(finished);
    body(arguments);
  }
}

__attribute__((noipa)) void start_fiber(int index) {
  static ucontext_t context;
  getcontext(&context);
  context.uc_stack = {stacks + long(index) * stack_bytes, 0, stack_bytes};
  makecontext(&context, fiber_main, 0);
  thread = index;
  if (!__builtin_setjmp(scheduler)) setcontext(&context);
}

// Two accesses race if one writes and no barrier of a common block lies between them.
struct Access {
  long epoch = -1, block = -1;
  int thread = -1;  // -2 for several
};
struct Cell {
  Access read, write;
};
struct Region {
  std::uintptr_t begin, end;
  long* traffic;
};

long epoch;
std::vector<Region> regions;
std::unordered_map<std::uintptr_t, Cell> global_cells, shared_cells;
std::map<std::pair<int, long>, std::set<std::uintptr_t>> bank_requests;

}  // namespace

extern "C" {
long shim_races, shim_unwritten_reads, shim_bank_conflicts, shim_block_limit = -1;
}

namespace {

void check_race(Cell& cell, bool writes) {
  const auto unordered = [](const Access& other) {
    return other.epoch >= 0 && (other.block != block || (other.epoch == epoch && other.thread != int(thread)));
  };
  if (unordered(cell.write) || (writes && unordered(cell.read))) ++shim_races;
  Access& last = writes ? cell.write : cell.read;
  const bool shares_reads = !writes && unordered(last);
  last = {epoch, shares_reads && last.block != block ? -2 : long(block), shares_reads ? -2 : int(thread)};
}

void access(const void* pointer, unsigned long bytes, bool writes) {
  const auto at = reinterpret_cast<std::uintptr_t>(pointer), offset = at - reinterpret_cast<std::uintptr_t>(shared);
  if (shared && offset < shared_bytes) {
    Cell& cell = shared_cells[offset];
    if (!writes && cell.write.epoch < 0) ++shim_unwritten_reads;
    check_race(cell, writes);
    // The lanes that one request serves: a warp, or half of one for 8-byte numbers.
    bank_requests[{int(thread / (128 / bytes)), fibers[thread].shared_accesses++}].insert(offset);
    return;
  }
  for (const Region& region : regions)
    if (region.begin <= at && at < region.end) {
      *region.traffic += bytes;
      for (auto word = at / 4; word <= (at + bytes - 1) / 4; ++word) check_race(global_cells[word], writes);
      return;
    }
}

void next_epoch(long threads) {
  for (const auto& request : bank_requests) {
    std::set<int> banks;
    for (auto offset : request.second) banks.insert(offset / 4 % 32);
    shim_bank_conflicts += request.second.size() - banks.size();
  }
  bank_requests.clear();
  for (long t = 0; t < threads; ++t) fibers[t].shared_accesses = 0;
  ++epoch;
}

long count(long first, long last, State state) {
  return std::count_if(fibers + first, fibers + last, [&](const Fiber& fiber) { return fiber.state == state; });
}

Status run_block(long threads) {
  for (long t = 0; t < threads; ++t) fibers[t].shuffles = 0;
  for (;;) {
    for (long index = 0; index < threads; index += warp) {
      const long first = block % 2 ? threads - warp - index : index;  // no order may be relied on
      for (long waiting = warp; waiting;) {
        for (thread = first; thread < first + warp; ++thread) switch_between(scheduler, fibers[thread].resume_point);
        waiting = count(first, first + warp, at_shuffle);
        if (waiting % warp) return divergent_shuffle;
      }
    }
    next_epoch(threads);
    const long waiting = count(0, threads, at_barrier);
    if (waiting < threads) return waiting ? divergent_barrier : fine;
  }
}

}  // namespace

extern "C" {

unsigned shim_thread() { return thread; }
unsigned shim_block() { return block; }
void shim_barrier() { yield(at_barrier); }

double shim_shuffle(double value, int lane_mask) {
  double* const slots = shuffled[fibers[thread].shuffles++ % 2];
  slots[thread] = value;
  yield(at_shuffle);
  return slots[thread ^ lane_mask];
}

// Of the exact size, for AddressSanitizer, and full of NaN.
void* shim_shared(unsigned long bytes) {
  if (!shared) shared = static_cast<char*>(std::memset(std::malloc(bytes), 0xff, shared_bytes = bytes));
  return shared;
}

unsigned long shim_shared_bytes() { return shared_bytes; }

void shim_watch(std::uintptr_t begin, std::uintptr_t end, long* traffic) { regions.push_back({begin, end, traffic}); }

int shim_run(void (*kernel)(void**), void** given, long blocks, long threads) {
  static long started = 0;
  if (!stacks) stacks = static_cast<char*>(std::malloc(long(most_threads) * stack_bytes));
  for (; started < threads; ++started) start_fiber(started);
  body = kernel, arguments = given, shared_bytes = 0;
  Status status = fine;
  for (block = 0; block < blocks && block != shim_block_limit && status == fine; ++block) {
    status = run_block(threads);
    std::free(shared);
    shared = nullptr;
    shared_cells.clear();
  }
  if (status != fine) started = 0;  // abandons the fibers that were left halfway
  regions.clear();
  global_cells.clear();
  return status;
}

#define HOOKS(bytes)                                                          \
  void __tsan_read##bytes(void* at) { access(at, bytes, false); }             \
  void __tsan_write##bytes(void* at) { access(at, bytes, true); }             \
  void __tsan_unaligned_read##bytes(void* at) { access(at, bytes, false); }   \
  void __tsan_unaligned_write##bytes(void* at) { access(at, bytes, true); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
void __tsan_read_range(void* at, unsigned long bytes) { access(at, bytes, false); }
void __tsan_write_range(void* at, unsigned long bytes) { access(at, bytes, true); }
void __tsan_init() {}
void __tsan_func_entry(void*) {}
void __tsan_func_exit() {}
}
