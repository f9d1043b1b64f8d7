// How the plans refuse an argument. The bindings turn this into a ValueError.
#pragma once
#include <stdexcept>

namespace fastjl {

inline void require(bool holds, const char* message) {
  if (!holds) throw std::invalid_argument(message);
}

}  // namespace fastjl
