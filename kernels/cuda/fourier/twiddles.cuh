// Twiddle factors from angles in fixed point, which stay exact however long the vector is.
#include "common/basics.cuh"

// An angle, as a 128-bit fraction of a turn.
struct alignas(16) Turn {
  u64 high, low;
};

DEVICE void sin_cos_pi(float x, float* s, float* c) { sincospif(x, s, c); }
DEVICE void sin_cos_pi(double x, double* s, double* c) { sincospi(x, s, c); }

// exp(-2 pi i turn multiple). The product wraps around at whole turns.
DEVICE Complex twiddle(Turn turn, u64 multiple) {
  constexpr Real HALF_TURNS_PER_UNIT = 1.0842021724855044e-19;  // 2^-63
  const u64 fraction = turn.high * multiple + __umul64hi(turn.low, multiple);
  Complex z;
  sin_cos_pi((Real)(i64)fraction * HALF_TURNS_PER_UNIT, &z.im, &z.re);
  return z.conjugate();
}
