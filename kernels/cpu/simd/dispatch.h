// Finds the instruction sets that this CPU can run.
#pragma once
#include <string>
#include <utility>
#include <vector>

#ifdef FASTJL_X86_TARGETS
#include <cpuid.h>
#endif

#include "common/api.h"

namespace fastjl {

// Fastest first.
inline std::vector<std::pair<std::string, const Target*>> usable_targets() {
  std::vector<std::pair<std::string, const Target*>> targets;
#ifdef FASTJL_X86_TARGETS
  unsigned unused, features = 0;
  __get_cpuid(1, &unused, &unused, &features, &unused);  // older compilers cannot ask for F16C by name
  const bool has_avx2 = features & bit_F16C && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
                        __builtin_cpu_supports("bmi2");
  if (has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl"))
    targets.emplace_back("avx512", &avx512::target);
  if (has_avx2) targets.emplace_back("avx2", &avx2::target);
#endif
  targets.emplace_back("baseline", &baseline::target);
  return targets;
}

}  // namespace fastjl
