// Lets g++ compile a .cu source. Each CUDA thread becomes a fiber of shim_runtime.cpp.
#pragma once
#include <cmath>
#include <cstdio>
#include <cstring>
#include <type_traits>
#include <utility>

struct ShimIndex {
  unsigned x;
};

// Calls rather than variables, so that the race check does not see the shim's own state.
extern "C" {
unsigned shim_thread();
unsigned shim_block();
void* shim_shared(unsigned long bytes);
void shim_barrier();
double shim_shuffle(double value, int lane_mask);
int shim_run(void (*body)(void**), void** arguments, long blocks, long threads);
}

#define threadIdx (ShimIndex{shim_thread()})
#define blockIdx (ShimIndex{shim_block()})
#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)

inline void __syncthreads() { shim_barrier(); }
template <class T>
T __shfl_xor_sync(unsigned, T value, int lane_mask) { return T(shim_shuffle(value, lane_mask)); }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
inline unsigned long long __umul64hi(unsigned long long a, unsigned long long b) { return (unsigned __int128)a * b >> 64; }
inline float __uint_as_float(unsigned x) { return __builtin_bit_cast(float, x); }
inline unsigned __brev(unsigned x) {
  unsigned result = 0;
  for (int bit = 0; bit < 32; ++bit) result |= (x >> bit & 1) << (31 - bit);
  return result;
}
inline void sincospi(double x, double* s, double* c) { *s = std::sin(M_PI * x), *c = std::cos(M_PI * x); }
inline void sincospif(float x, float* s, float* c) { *s = std::sin(M_PI * x), *c = std::cos(M_PI * x); }

template <class T>
T shim_argument(void* bytes) {
  T value;
  std::memcpy(&value, bytes, sizeof value);
  return value;
}

template <class... A, std::size_t... I>
void shim_call(void (*kernel)(A...), void** arguments, std::index_sequence<I...>) {
  kernel(shim_argument<A>(arguments[I])...);
}

template <class... A>
void shim_call(void (*kernel)(A...), void** arguments) { shim_call(kernel, arguments, std::index_sequence_for<A...>{}); }

// Per argument, a letter and its width: pointer, float, integer or struct.
template <class... A>
void shim_describe(void (*)(A...), char* text) {
  ((text += std::sprintf(text, "%c%zu ", std::is_pointer_v<A> ? 'p' : std::is_floating_point_v<A> ? 'f' : std::is_integral_v<A> ? 'i' : 's', sizeof(A))), ...);
}

#define SHIM_EXPORT(kernel)                                                                       \
  extern "C" void describe_##kernel(char* text) { shim_describe(kernel, text); }                  \
  extern "C" int launch_##kernel(void** arguments, long blocks, long threads) {                   \
    return shim_run([](void** given) { shim_call(kernel, given); }, arguments, blocks, threads);  \
  }
