// Shares a fused transform among threads: over rows, blocks, and runs of a long block.
// The plan alone fixes the runs, so the sums do not depend on the threads or the batch.
#pragma once
#include "common/parts.h"

namespace fastjl::TARGET {

struct Run {
  i64 group, block, index, first_step, last_step;
};

struct Schedule {
  const Steps& plan;
  i64 runs = ceil_div(plan.last_step - plan.first_step, plan.run_steps);
  i64 run_elements = min(plan.run_steps, plan.last_step - plan.first_step) * plan.step_elements;

  template <class F>
  void for_each_run(i64 groups, i64 group_rows, const F& f) const {
    const i64 per_group = plan.blocks * runs;
    parallel_items(groups * per_group, group_rows * run_elements, [&](i64 item) {
      if (per_group == 1) return f(run_at(item, 0, 0));  // 64-bit division is slow beside a short row
      f(run_at(item / per_group, item % per_group / runs, item % runs));
    });
  }

  Run run_at(i64 group, i64 block, i64 index) const {
    const i64 first = plan.first_step + index * plan.run_steps;
    return {group, block, index, first, min(plan.last_step, first + plan.run_steps)};
  }
};

// How many interleaved points to take side by side, when the work space of `in_l2` of them fits L2.
// Memory delivers long lines so much faster that it pays to spill into L3, unless a thread would then idle.
template <class T>
i64 points_side_by_side(const Steps& plan, i64 points, i64 in_l2) {
  const i64 least_groups = ceil_div(threads(), plan.blocks * Schedule{plan}.runs);
  const i64 for_long_lines = min(long_line_bytes / sizeof(T), most_l2_budgets_across * in_l2);
  const i64 most = max(in_l2, min(for_long_lines, ceil_div(points, least_groups)));
  const i64 evenly = ceil_div(points, ceil_div(points, most));
  return min(points, ceil_div(evenly, lanes<T>) * lanes<T>);
}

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
  if (!direct) store_span(to, out, row, block * count, count);
}

template <class T>
void add_pieces(const Steps& plan, const T* pieces, i64 runs, const Matrix& out) {
  parallel_items(out.rows * plan.blocks, runs * plan.sums, [&](i64 item) {
    double* const totals = scratch<double>(Use::staged, plan.sums);
    T* const sums = scratch<T>(Use::sums, plan.sums);
    const i64 count = plan.sums;
    clear(totals, count);
    for (i64 run = item * runs; run < (item + 1) * runs; ++run)
      for (i64 i = 0; i < count; ++i) totals[i] += pieces[run * count + i];
    for (i64 i = 0; i < count; ++i) sums[i] = T(totals[i]);
    store_sums(plan, sums, out, item / plan.blocks, item % plan.blocks);
  });
}

// How many groups to finish before the next, so that their pieces can use the same memory.
INLINE i64 groups_at_once(i64 runs_per_group, i64 bytes_per_group) {
  return max(most_piece_bytes / bytes_per_group, ceil_div(least_runs_per_thread * threads(), runs_per_group));
}

// `Input` is `Matrix` or `Parts`.
template <class T, class Transform, class Plan, class Input>
void forward_in_runs(const Plan& plan, const Input& x, const Matrix& out) {
  const Schedule schedule{plan};
  const i64 runs = schedule.runs, group = Transform::group_rows(plan, x);
  const i64 row_bytes = runs > 1 ? plan.blocks * runs * plan.sums * sizeof(T) : 0;
  const i64 at_once = runs > 1 ? min(x.rows, group * groups_at_once(plan.blocks * runs, group * row_bytes)) : x.rows;
  const SharedBuffer shared(at_once * row_bytes);
  T* const pieces = static_cast<T*>(shared.data);
  for (i64 first = 0; first < x.rows; first += at_once) {
    const Matrix results = rows_of(out, first, min(at_once, x.rows - first));
    schedule.for_each_run(ceil_div(results.rows, group), group, [&](const Run& run) {
      const i64 row = run.group * group, rows = min(group, results.rows - row);
      T* const sums = scratch<T>(Use::sums, rows * plan.sums);
      clear(sums, rows * plan.sums);
      Transform::forward(plan, x, first + row, rows, plan.first_block + run.block, run.first_step, run.last_step, sums);
      for (i64 r = 0; r < rows; ++r) {
        const i64 piece = ((row + r) * plan.blocks + run.block) * runs + run.index;
        if (pieces) std::memcpy(pieces + piece * plan.sums, sums + r * plan.sums, plan.sums * sizeof(T));
        else store_sums(plan, sums + r * plan.sums, results, row + r, run.block);
      }
    });
    if (pieces) add_pieces(plan, pieces, runs, results);
  }
}

template <class T, class Transform, class Plan>
void adjoint_in_runs(const Plan& plan, const Matrix& y, const Matrix& out) {
  Schedule{plan}.for_each_run(y.rows, 1, [&](const Run& run) {
    const i64 count = plan.outputs;
    T* __restrict const given = scratch<T>(Use::staged, count);
    T* __restrict const values = scratch<T>(Use::sums, plan.sums);
    const T scale = T(plan.scale);
    load_span(y, run.group, run.block * count, count, given);
    clear(values, plan.sums);
    if (const std::int32_t* order = plan.order)
      for (i64 i = 0; i < count; ++i) values[order[i]] = given[i] * scale;
    else
      for (i64 i = 0; i < count; ++i) values[i] = given[i] * scale;
    Transform::adjoint(plan, values, out, run.group, plan.first_block + run.block, run.first_step, run.last_step);
  });
}

}  // namespace fastjl::TARGET
