#include "common/runtime.h"

#ifndef _WIN32
#include <pthread.h>
#include <sys/mman.h>
#endif

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <new>
#include <stdexcept>
#include <thread>

namespace fastjl {
namespace {

using Clock = std::chrono::steady_clock;
constexpr auto poll_interval = std::chrono::milliseconds(100);
constexpr auto spin_time = std::chrono::microseconds(200);  // workers stay awake this long, for the next call
constexpr i64 kept_scratch_bytes = 16 << 20;

#ifdef __SANITIZE_ADDRESS__
constexpr bool exact_scratch = true;  // a larger buffer would hide an overrun
#else
constexpr bool exact_scratch = false;
#endif

constexpr std::align_val_t alignment{cache_line_bytes};

void* allocate(i64 bytes) {
  void* const memory = operator new(static_cast<std::size_t>(bytes), alignment);
#if defined(MADV_HUGEPAGE)
  // As NumPy does for its arrays. Huge pages spare most page faults, and most misses of the TLB.
  constexpr std::uintptr_t page = 1 << 21;
  const auto start = reinterpret_cast<std::uintptr_t>(memory), first = (start + page - 1) / page * page;
  if (bytes >= i64(2 * page)) madvise(reinterpret_cast<void*>(first), start + bytes - first, MADV_HUGEPAGE);
#endif
  return memory;
}

void deallocate(void* memory) { operator delete(memory, alignment); }

// Unused bytes on each side of a thread's scratch memory. Hardware prefetchers range over a page, so a core that read a
// table on the same page would keep taking cache lines from the core that writes here.
constexpr i64 scratch_margin_bytes = exact_scratch ? 0 : 4096;

struct Scratch {
  char* memory = nullptr;
  i64 bytes = 0;  // between the margins
  void release() {
    deallocate(memory);
    memory = nullptr;
    bytes = 0;
  }
  ~Scratch() { release(); }
};
thread_local Scratch scratch_by_use[static_cast<int>(Use::small) + 1];

std::atomic<int> thread_count{1};
bool (*interrupt_poll)() = nullptr;

// The tasks are divided into contiguous stretches. Each thread starts on its own stretch, and then steals from the
// others. So it reads memory sequentially, and no two threads fault in the same huge page of a new result.
struct Job {
  static constexpr int most_stretches = 16;
  i64 count;
  void (*task)(const void*, i64);
  const void* context;
  int stretches;
  std::atomic<i64> taken[most_stretches] = {};
  std::atomic<bool> stopped{false}, failed{false};
  // The calling thread's error takes precedence, because it may stand for a Python exception that is already set.
  std::exception_ptr caller_error = nullptr, worker_error = nullptr;

  // The next task of that stretch, or -1 if none is left.
  i64 take(int stretch) {
    const i64 length = (count + stretches - 1) / stretches;
    const i64 offset = taken[stretch].fetch_add(1, std::memory_order_relaxed), index = stretch * length + offset;
    return offset < length && index < count && !stopped.load(std::memory_order_relaxed) ? index : -1;
  }

  // `seat` numbers the threads that work on this job. The calling thread has 0.
  void work(int seat) noexcept {
    const bool in_caller = seat == 0, polls = in_caller && count > 1 && interrupt_poll;
    auto last_poll = polls ? Clock::now() : Clock::time_point();
    try {
      for (int visited = 0; visited < stretches; ++visited)
        for (i64 index; (index = take((seat + visited) % stretches)) >= 0;) {
          task(context, index);
          if (polls && Clock::now() - last_poll > poll_interval) {
            if (interrupt_poll()) throw Interrupted();
            last_poll = Clock::now();
          }
        }
    } catch (...) {
      stopped = true;
      if (in_caller) caller_error = std::current_exception();
      else if (!failed.exchange(true)) worker_error = std::current_exception();
    }
    for (Scratch& kept : scratch_by_use)
      if (kept.bytes > kept_scratch_bytes) kept.release();
  }
};

class Pool {
 public:
  // Returns false if another call is using the workers. The caller then runs its job alone.
  bool run(Job& job, int helpers) {
    if (busy_.exchange(true, std::memory_order_acquire)) return false;
    grow(helpers);
    {
      std::lock_guard<std::mutex> lock(mutex_);
      job_ = &job;
      seats_ = helpers;
      generation_.fetch_add(1);
    }
    wake_.notify_all();
    job.work(0);
    {
      std::lock_guard<std::mutex> lock(mutex_);
      seats_ = 0;
    }
    while (active_.load(std::memory_order_acquire) != 0) std::this_thread::yield();
    busy_.store(false, std::memory_order_release);
    return true;
  }

 private:
  void grow(int helpers) {
    try {
      for (; workers_ < helpers; ++workers_) std::thread([this] { serve(); }).detach();
    } catch (const std::exception&) {
      // Out of threads: those that exist share the tasks, with the same result.
    }
  }

  [[noreturn]] void serve() {
    for (u64 seen = 0;;) {
      const auto deadline = Clock::now() + spin_time;
      while (generation_.load() == seen && Clock::now() < deadline) std::this_thread::yield();
      std::unique_lock<std::mutex> lock(mutex_);
      wake_.wait(lock, [&] { return generation_.load() != seen; });
      seen = generation_.load();
      if (seats_ == 0) continue;
      const int seat = seats_--;
      active_.fetch_add(1);
      Job* job = job_;
      lock.unlock();
      job->work(seat);
      active_.fetch_sub(1, std::memory_order_release);
    }
  }

  std::mutex mutex_;
  std::condition_variable wake_;
  std::atomic<bool> busy_{false};
  std::atomic<u64> generation_{0};
  std::atomic<int> active_{0};
  Job* job_ = nullptr;
  int seats_ = 0, workers_ = 0;
};

// Never destroyed: workers outlive main, and a forked child must not touch its parent's locks.
Pool* pool = new Pool;
#ifndef _WIN32
[[maybe_unused]] const int fork_handler = pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
#endif

}  // namespace

void refuse(const char* reason) { throw std::invalid_argument(reason); }

void set_threads(int count) { thread_count = count; }

int threads() { return thread_count; }

void set_interrupt_poll(bool (*poll)()) { interrupt_poll = poll; }

void run_tasks(i64 count, void (*task)(const void*, i64), const void* context) {
  const int threads = thread_count;
  const int helpers = (count < threads ? static_cast<int>(count) : threads) - 1;
  Job job{count, task, context, std::clamp(helpers + 1, 1, Job::most_stretches)};
  if (helpers < 1 || !pool->run(job, helpers)) job.work(0);
  if (job.caller_error) std::rethrow_exception(job.caller_error);
  if (job.worker_error) std::rethrow_exception(job.worker_error);
}

void* scratch_bytes(Use use, i64 bytes) {
  Scratch& scratch = scratch_by_use[static_cast<int>(use)];
  if (!scratch.memory || (exact_scratch ? bytes != scratch.bytes : bytes > scratch.bytes)) {
    scratch.release();
    scratch.memory = static_cast<char*>(allocate(bytes + 2 * scratch_margin_bytes));
    scratch.bytes = bytes;
  }
  return scratch.memory + scratch_margin_bytes;
}

SharedBuffer::SharedBuffer(i64 bytes) : data(bytes ? allocate(bytes) : nullptr) {}

SharedBuffer::~SharedBuffer() { deallocate(data); }

}  // namespace fastjl
