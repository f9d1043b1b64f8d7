// Types and helpers for all kernels. Python puts macros in front of each source: `Real` is the type to compute in,
// `THREADS` the size of a thread block, and RESIDENT_BLOCKS its launch bound. Other capitalised names that no header
// defines are such macros too. No NVIDIA header is included, so NVRTC alone can compile the kernels.

typedef long long i64;
typedef unsigned long long u64;
typedef unsigned u32;
typedef unsigned short u16;
typedef unsigned char u8;
typedef signed char i8;

#define KERNEL extern "C" __global__ __launch_bounds__(THREADS, RESIDENT_BLOCKS) void
#define DEVICE __device__ __forceinline__
#define UNROLL _Pragma("unroll")
#define PRAGMA(text) _Pragma(#text)
#define UNROLL_BY(count) PRAGMA(unroll count)
#define ROLLED _Pragma("unroll 1")

constexpr u32 ALL_LANES = 0xffffffffu;

DEVICE constexpr int log2_of(int power) { return power > 1 ? 1 + log2_of(power / 2) : 0; }

// For the `Threads` that share some memory: those of one warp, or else the whole thread block.
template <int Threads>
DEVICE void wait_for() {
  if constexpr (Threads <= 32) __syncwarp();
  else __syncthreads();
}

DEVICE i64 global_thread() { return (i64)blockIdx.x * THREADS + threadIdx.x; }

// Returns the value, but keeps the compiler from hoisting what depends on it out of a loop. Hoisted values would spill.
DEVICE u32 opaque(u32 value) {
  asm volatile("" : "+r"(value));
  return value;
}

// __shfl_xor_sync for floats, without the intrinsic's conversions to and from int.
DEVICE float from_lane_xor(float value, int bits) {
  float result;
  asm volatile("shfl.sync.bfly.b32 %0, %1, %2, 31, %3;" : "=f"(result) : "f"(value), "r"(bits), "n"(ALL_LANES));
  return result;
}

DEVICE double from_lane_xor(double value, int bits) { return __shfl_xor_sync(ALL_LANES, value, bits); }

// The sum over a warp, in every lane.
DEVICE Real warp_sum(Real value) {
  UNROLL
  for (int lane = 16; lane > 0; lane /= 2) value += from_lane_xor(value, lane);
  return value;
}

struct Half {
  u16 bits;
  DEVICE operator float() const {
    float value;
    asm("cvt.f32.f16 %0, %1;" : "=f"(value) : "h"(bits));
    return value;
  }
};

struct Bfloat {
  u16 bits;
  DEVICE operator float() const { return __uint_as_float((u32)bits << 16); }
};

// The 16 bytes that the widest load or store moves.
constexpr int VECTOR = 16 / sizeof(Real);
struct alignas(16) Vector {
  Real values[VECTOR];
};

struct alignas(2 * sizeof(Real)) Complex {
  Real re, im;
  DEVICE Complex operator+(Complex b) const { return {re + b.re, im + b.im}; }
  DEVICE Complex operator-(Complex b) const { return {re - b.re, im - b.im}; }
  DEVICE Complex operator*(Complex b) const { return {re * b.re - im * b.im, re * b.im + im * b.re}; }
  DEVICE Complex conjugate() const { return {re, -im}; }
  DEVICE Complex times_i() const { return {-im, re}; }
};
