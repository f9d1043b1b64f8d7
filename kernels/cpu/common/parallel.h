// Parallel loops and per-thread scratch memory, as templates over common/runtime.h.
#pragma once
#include "common/runtime.h"
#include "simd/simd.h"

namespace fastjl::TARGET {

// Enough work to outweigh handing a task to another thread.
constexpr i64 task_elements = 1 << 16;

template <class F>
void parallel_for(i64 count, const F& task) {
  run_tasks(count, [](const void* f, i64 i) { (*static_cast<const F*>(f))(i); }, &task);
}

// Runs `count` items of about `elements` numbers each, several to a task where they are small.
template <class F>
void parallel_items(i64 count, i64 elements, const F& item) {
  const i64 grain = ceil_div(task_elements, max(elements, 1));
  parallel_for(ceil_div(count, grain), [&](i64 task) {
    for (i64 i = task * grain; i < min(count, (task + 1) * grain); ++i) item(i);
  });
}

template <class T>
T* scratch(Use use, i64 count) {
  return static_cast<T*>(scratch_bytes(use, count * sizeof(T)));
}

}  // namespace fastjl::TARGET
