#include "sketch/plan.h"

#include <algorithm>
#include <cmath>

#include "common/require.h"

namespace fastjl {
namespace {

constexpr i64 most_columns = i64(1) << 48, most_lanes = 1 << 23, most_lanes_for_byte_shifts = 256;
constexpr i64 words_per_block = 8;  // of 32 bits, from one Philox counter

bool all_under(const std::vector<std::int32_t>& values, i64 limit) {
  return std::all_of(values.begin(), values.end(), [&](i64 value) { return 0 <= value && value < limit; });
}

}  // namespace

SketchPlan::SketchPlan(i64 width, i64 m, i64 start, i64 stop, std::vector<std::int32_t> sources,
                       std::vector<std::int32_t> members)
    : sources_(std::move(sources)), members_(std::move(members)) {
  const i64 height = sources_.size(), listed = members_.size();
  require(height == 32 || height == 64 || height == 128, "there must be 32, 64 or 128 sources");
  require(width >= 16 && width <= most_lanes && (width & (width - 1)) == 0,
          "lanes must be a power of two from 16 to 2**23");
  const i64 size = height * width;
  require(0 <= start && start < stop && stop <= most_columns, "columns must satisfy 0 <= start < stop <= 2**48");
  require(1 <= m && m <= size && listed >= size && listed % m == 0, "members must list every sum, in rows of m");
  require(all_under(sources_, size) && all_under(members_, size + 1), "sources and members must lie within a tile");

  view.scale = 1 / std::sqrt(double(height));
  view.start = start;
  view.stop = stop;
  view.blocks = 1;
  view.outputs = view.sums = m;
  view.first_step = start / size;
  view.last_step = (stop + size - 1) / size;
  view.step_elements = size;
  const i64 split_elements = std::clamp(split_elements_per_sum * size, least_split_elements, most_split_elements);
  view.split_steps = std::max(least_sketch_split_tiles, split_elements / size);

  view.height = height;
  view.width = width;
  view.sources = sources_.data();
  if (m == size) members_ = std::vector<std::int32_t>();
  view.members = members_.data();
  view.depth = members_.size() / m;
  view.shift_bytes = width <= most_lanes_for_byte_shifts ? 1 : 4;
  view.record_words = 2 * size / 32 + height * view.shift_bytes / 4;
}

void SketchPlan::draw_records(const Stream& stream, const Target& target) {
  const i64 blocks_per_tile = view.record_words / words_per_block;
  const i64 blocks = (view.last_step - view.first_step) * blocks_per_tile;
  records_.emplace(blocks * words_per_block * sizeof(std::uint32_t));
  target.philox_range(stream, view.first_step * blocks_per_tile, blocks, static_cast<u64*>(records_->data));
  view.records = static_cast<const std::uint32_t*>(records_->data);
}

}  // namespace fastjl
