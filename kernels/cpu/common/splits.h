// Divides a fused transform among threads. A task is one block of a group of rows, or, if the block is long, a split of
// it: a range of consecutive steps. Each split leaves partial sums, which are then added in order. The plan alone fixes
// the splits, so results do not depend on the number of threads or on the batch.
//
// A `Transform` provides group_rows(plan, x), which says how many rows it takes together, `forward`, which adds a range
// of steps to the sums, and `adjoint`.
#pragma once
#include "common/parts.h"

namespace fastjl::TARGET {

struct Split {
  i64 group, block, index, first_step, last_step;
};

struct Schedule {
  const Steps& plan;
  i64 splits = ceil_div(plan.last_step - plan.first_step, plan.split_steps);
  i64 split_elements = min(plan.split_steps, plan.last_step - plan.first_step) * plan.step_elements;

  template <class F>
  void for_each_split(i64 groups, i64 group_rows, const F& f) const {
    const i64 per_group = plan.blocks * splits;
    parallel_items(groups * per_group, group_rows * split_elements, [&](i64 item) {
      if (per_group == 1) return f(split_at(item, 0, 0));  // spares divisions, which matter for short rows
      f(split_at(item / per_group, item % per_group / splits, item % splits));
    });
  }

  Split split_at(i64 group, i64 block, i64 index) const {
    const i64 first = plan.first_step + index * plan.split_steps;
    return {group, block, index, first, min(plan.last_step, first + plan.split_steps)};
  }
};

// How many interleaved points to process together, given that the work space of `in_l2` points fits L2. Up to
// `for_long_lines` points make longer contiguous reads, which gains more than spilling into L3 loses, as long as every
// thread has work.
template <class T>
i64 points_side_by_side(const Steps& plan, i64 points, i64 in_l2, i64 for_long_lines) {
  const i64 least_groups = ceil_div(threads(), plan.blocks * Schedule{plan}.splits);
  const i64 most = max(in_l2, min(for_long_lines, ceil_div(points, least_groups)));
  const i64 evenly = ceil_div(points, ceil_div(points, most));
  return min(points, ceil_div(evenly, lanes<T>) * lanes<T>);
}

// Scales one block's sums, puts them in the order of the outputs, and stores them.
template <class T>
void store_sums(const Steps& plan, const T* __restrict sums, const Matrix& out, i64 row, i64 block) {
  const i64 count = plan.outputs;
  const bool direct = is_direct<T>(out);
  T* __restrict to = direct ? pointer<T>(out, row, block * count) : scratch<T>(Use::small, count);
  const T scale = T(plan.scale);
  if (const std::int32_t* order = plan.order) {
    i64 i = 0;
    for (; i + lanes<T> <= count; i += lanes<T>) store(to + i, load_indexed(sums, order + i) * scale);
    for (; i < count; ++i) to[i] = sums[order[i]] * scale;
  } else {
    for (i64 i = 0; i < count; ++i) to[i] = sums[i] * scale;
  }
  if (!direct) store_row(to, out, row, block * count, count);
}

// Requests the start of the memory that `store_sums` will write. A store that misses the cache holds up all later ones,
// which would take a sixth of the time for points of a few thousand numbers.
INLINE void prefetch_results(const Steps& plan, const Matrix& out, i64 row, i64 block) {
  const i64 bytes = min(plan.outputs * out.item_size, most_prefetched_bytes);
  for (i64 at = 0; at < bytes + cache_line_bytes; at += cache_line_bytes)
    prefetch(address(out, row, block * plan.outputs), at);
}

// Adds up the splits of each block, in double precision.
template <class T>
void add_partial_sums(const Steps& plan, const T* partial_sums, i64 splits, const Matrix& out) {
  parallel_items(out.rows * plan.blocks, splits * plan.sums, [&](i64 item) {
    double* const totals = scratch<double>(Use::staged, plan.sums);
    T* const sums = scratch<T>(Use::sums, plan.sums);
    const i64 count = plan.sums;
    clear(totals, count);
    for (i64 split = item * splits; split < (item + 1) * splits; ++split)
      for (i64 i = 0; i < count; ++i) totals[i] += partial_sums[split * count + i];
    for (i64 i = 0; i < count; ++i) sums[i] = T(totals[i]);
    store_sums(plan, sums, out, item / plan.blocks, item % plan.blocks);
  });
}

// How many groups of rows to process in one parallel loop. The next loop reuses the memory of their partial sums.
INLINE i64 groups_at_once(i64 splits_per_group, i64 bytes_per_group) {
  return max(most_partial_sum_bytes / bytes_per_group, ceil_div(least_splits_per_thread * threads(), splits_per_group));
}

// `Input` is `Matrix` or `Parts`.
template <class T, class Transform, class Plan, class Input>
void forward_in_splits(const Plan& plan, const Input& x, const Matrix& out) {
  const Schedule schedule{plan};
  const i64 splits = schedule.splits, group = Transform::group_rows(plan, x);
  const i64 row_bytes = splits > 1 ? plan.blocks * splits * plan.sums * sizeof(T) : 0;
  const i64 at_once =
      splits > 1 ? min(x.rows, group * groups_at_once(plan.blocks * splits, group * row_bytes)) : x.rows;
  const SharedBuffer shared(at_once * row_bytes);
  T* const partial_sums = static_cast<T*>(shared.data);
  for (i64 first = 0; first < x.rows; first += at_once) {
    const Matrix results = rows_of(out, first, min(at_once, x.rows - first));
    schedule.for_each_split(ceil_div(results.rows, group), group, [&](const Split& split) {
      const i64 row = split.group * group, rows = min(group, results.rows - row);
      T* const sums = scratch<T>(Use::sums, rows * plan.sums);
      clear(sums, rows * plan.sums);
      if (!partial_sums) prefetch_results(plan, results, row, split.block);
      Transform::forward(plan, x, first + row, rows, plan.first_block + split.block, split.first_step, split.last_step,
                         sums);
      for (i64 r = 0; r < rows; ++r) {
        const i64 position = ((row + r) * plan.blocks + split.block) * splits + split.index;
        if (partial_sums) std::memcpy(partial_sums + position * plan.sums, sums + r * plan.sums, plan.sums * sizeof(T));
        else store_sums(plan, sums + r * plan.sums, results, row + r, split.block);
      }
    });
    if (partial_sums) add_partial_sums(plan, partial_sums, splits, results);
  }
}

template <class T, class Transform, class Plan>
void adjoint_in_splits(const Plan& plan, const Matrix& y, const Matrix& out) {
  Schedule{plan}.for_each_split(y.rows, 1, [&](const Split& split) {
    const i64 count = plan.outputs;
    T* __restrict const given = scratch<T>(Use::staged, count);
    T* __restrict const values = scratch<T>(Use::sums, plan.sums);
    const T scale = T(plan.scale);
    load_row(y, split.group, split.block * count, count, given);
    clear(values, plan.sums);
    if (const std::int32_t* order = plan.order)
      for (i64 i = 0; i < count; ++i) values[order[i]] = given[i] * scale;
    else
      for (i64 i = 0; i < count; ++i) values[i] = given[i] * scale;
    Transform::adjoint(plan, values, out, split.group, plan.first_block + split.block, split.first_step,
                       split.last_step);
  });
}

}  // namespace fastjl::TARGET
