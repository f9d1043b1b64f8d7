// Stores a number in a result's type. One of 16 bits is rounded to the nearest, with ties to even.
#include "common/basics.cuh"

DEVICE void assign(Real& target, Real value) { target = value; }

DEVICE void assign(Half& target, float value) { asm("cvt.rn.f16.f32 %0, %1;" : "=h"(target.bits) : "f"(value)); }

DEVICE void assign(Bfloat& target, float value) {
#if __CUDA_ARCH__ >= 800
  asm("cvt.rn.bf16.f32 %0, %1;" : "=h"(target.bits) : "f"(value));
#else
  const u32 bits = __float_as_uint(value);
  target.bits = value != value ? 0x7fff : (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
#endif
}
