// Picks the kernel for a sampled transform.
#pragma once
#include "common/splits.h"
#include "fourier/sampled.h"
#include "hadamard/interleaved.h"
#include "hadamard/sampled.h"

namespace fastjl::TARGET {

template <class T>
void sample(const Sampling& plan, const Matrix& x, const Matrix& out) {
  using Interleaved = InterleavedHadamard<T>;
  if (plan.basis != Basis::hadamard) forward_in_splits<T, Fourier<T>>(plan, x, out);
  else if (Interleaved::suits(x)) Interleaved::run(Interleaved::adapted(plan), x, out);
  else forward_in_splits<T, Hadamard<T>>(plan, x, out);
}

template <class T>
void sample_parts(const Sampling& plan, const Parts& x, const Matrix& out) {
  forward_in_splits<T, Hadamard<T>>(plan, x, out);
}

template <class T>
void sample_adjoint(const Sampling& plan, const Matrix& y, const Matrix& out) {
  if (plan.basis == Basis::hadamard) adjoint_in_splits<T, Hadamard<T>>(plan, y, out);
  else adjoint_in_splits<T, Fourier<T>>(plan, y, out);
}

}  // namespace fastjl::TARGET
