// Owns the tables of one sampled transform, for one precision and vector width.
#pragma once
#include <vector>

#include "common/api.h"

namespace fastjl {

class SamplingPlan {
 public:
  // `signs` starts at the multiple of 64 at or below `start`. Throws std::invalid_argument.
  SamplingPlan(Basis basis, i64 size, i64 start, i64 stop, std::vector<i64> rows, std::vector<std::uint8_t> signs,
               double scale, int item_size, const Kernels& kernels);
  SamplingPlan(const SamplingPlan&) = delete;
  SamplingPlan& operator=(const SamplingPlan&) = delete;

  Sampling view{};

 private:
  void plan_hadamard(const Kernels& kernels);
  void plan_fourier();
  void choose_panel();
  template <class Key>
  std::vector<i64> arrange(const Key& key, i64 reach);
  template <class T>
  void fill_twiddles(const std::vector<i64>& rows);

  int item_size_, lanes_;
  std::vector<i64> rows_;
  std::vector<std::uint8_t> signs_;
  std::vector<std::int32_t> order_, positions_, bases_, deferred_lanes_, mirrors_;
  std::vector<u64> tile_signs_, turns_;
  struct alignas(64) CacheLine {
    char bytes[64];
  };
  std::vector<CacheLine> twiddles_;
};

}  // namespace fastjl
