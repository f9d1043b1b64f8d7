// Threads and scratch memory for the kernels.
#pragma once
#include "common/api.h"

namespace fastjl {

struct Interrupted {};

// Throws std::invalid_argument, which reaches Python as a ValueError.
[[noreturn]] void refuse(const char* reason);

void set_threads(int count);
int threads();

// `poll` is asked between tasks, ten times a second; true stops the call with Interrupted.
void set_interrupt_poll(bool (*poll)());

// Runs task(context, i) for every i < count. Results must not depend on which thread ran what.
void run_tasks(i64 count, void (*task)(const void*, i64), const void* context);

// Each thread has one scratch buffer for each `Use`, aligned to a cache line. A buffer is valid until the same thread
// asks for the same use again.
enum class Use { tile, staged, sums, order, joined, small };
void* scratch_bytes(Use use, i64 bytes);

// Memory that all threads of one call share.
class SharedBuffer {
 public:
  explicit SharedBuffer(i64 bytes);
  ~SharedBuffer();
  SharedBuffer(const SharedBuffer&) = delete;
  SharedBuffer& operator=(const SharedBuffer&) = delete;
  void* data;
};

}  // namespace fastjl
