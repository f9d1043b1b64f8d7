// Owns the tables of some columns of one fastjl.sketch.
#pragma once
#include <optional>
#include <vector>

#include "common/api.h"
#include "common/runtime.h"

namespace fastjl {

class SketchPlan {
 public:
  // Throws std::invalid_argument.
  SketchPlan(i64 width, i64 m, i64 start, i64 stop, std::vector<std::int32_t> sources,
             std::vector<std::int32_t> members);

  // The kernels for dense input need these.
  void draw_records(const Stream& stream, const Target& target);

  Sketch view{};

 private:
  std::vector<std::int32_t> sources_, members_;
  std::optional<SharedBuffer> records_;
};

}  // namespace fastjl
