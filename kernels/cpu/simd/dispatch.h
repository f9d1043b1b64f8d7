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

#ifdef FASTJL_X86_TARGETS
// Asks the CPU itself. __builtin_cpu_supports needs a run-time library, and with some linkers always says no.
struct X86Features {
  bool has_avx2 = false, has_avx512 = false;

  X86Features() {
    const auto all = [](unsigned found, unsigned wanted) { return (found & wanted) == wanted; };
    unsigned unused, basic = 0, extended = 0, saved_registers;
    __get_cpuid(1, &unused, &unused, &basic, &unused);
    if (!all(basic, bit_OSXSAVE | bit_AVX | bit_FMA | bit_F16C)) return;
    __get_cpuid_count(7, 0, &unused, &extended, &unused, &unused);
    // The operating system must also save the wide registers when it switches threads.
    asm volatile("xgetbv" : "=a"(saved_registers), "=d"(unused) : "c"(0));
    constexpr unsigned xmm_and_ymm = 0x06, masks_and_zmm = 0xe0;
    has_avx2 = all(saved_registers, xmm_and_ymm) && all(extended, bit_AVX2 | bit_BMI2);
    has_avx512 = has_avx2 && all(saved_registers, masks_and_zmm) &&
                 all(extended, bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL);
  }
};
#endif

// Fastest first.
inline std::vector<std::pair<std::string, const Target*>> usable_targets() {
  std::vector<std::pair<std::string, const Target*>> targets;
#ifdef FASTJL_X86_TARGETS
  const X86Features features;
  if (features.has_avx512) targets.emplace_back("avx512", &avx512::target);
  if (features.has_avx2) targets.emplace_back("avx2", &avx2::target);
#endif
  targets.emplace_back("baseline", &baseline::target);
  return targets;
}

}  // namespace fastjl
