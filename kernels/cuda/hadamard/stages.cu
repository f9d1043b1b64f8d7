// In place, the LEVELS levels of a Hadamard transform that follow the first `done`.
#include "common/layout.cuh"
#include "hadamard/butterflies.cuh"

// Rows have length 2^total.
KERNEL hadamard_stages(char* data, Layout layout, i64 threads, int total, int done) {
  const i64 thread = global_thread();
  if (thread >= threads) return;
  const i64 row = thread >> (total - LEVELS), within = thread - (row << (total - LEVELS));
  const i64 column = (within >> done << (done + LEVELS)) + (within & (((i64)1 << done) - 1));
  char* const first = (char*)&element(data, layout, row, column);
  const i64 step = layout.stride * ((i64)1 << done);
  Real v[1 << LEVELS];
  char* at = first;
  UNROLL for (int i = 0; i < 1 << LEVELS; ++i, at += step) v[i] = *(Real*)at;
  UNROLL for (int level = 0; level < LEVELS; ++level) butterflies<1 << LEVELS>(v, level);
  asm volatile("" : "+l"(at));  // walking back is cheaper than keeping every address
  UNROLL for (int i = (1 << LEVELS) - 1; i >= 0; --i) *(Real*)(at -= step) = v[i];
}
