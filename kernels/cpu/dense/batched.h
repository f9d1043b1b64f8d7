// Many small dense products: out[i, j] = scale * a[i, j] b[i, j], where each array is a two-dimensional stack of
// matrices. The rows of `out` are contiguous, and all other strides are free. fastjl.outer_sketch multiplies its
// diagonal blocks with this.
//
// The matrices may be only a few numbers wide, so the microtile's vectors shrink to fit them.
#pragma once
#include "common/staging.h"

namespace fastjl::TARGET {

template <class T>
class BatchedProduct {
 public:
  static void run(const Stack& a, const Stack& b, const Stack& out, double scale, bool adds) {
    const i64 rows = out.matrix.rows, columns = out.matrix.columns;
    const i64 row_tasks = ceil_div(rows, task_side), tasks = row_tasks * ceil_div(columns, task_side);
    const i64 work = min(rows, task_side) * min(columns, task_side) * a.matrix.columns / lanes<T>;
    parallel_items(out.count[0] * out.count[1] * tasks, work + 64, [&](i64 item) {
      const i64 row = item % tasks % row_tasks * task_side, column = item % tasks / row_tasks * task_side;
      const i64 height = min(task_side, rows - row), index = item / tasks;
      const Task task{rows_of(at(a, index), row, height), at(b, index), rows_of(at(out, index), row, height), T(scale),
                      adds};
      task.template multiply_columns<widest>(column, min(columns, column + task_side));
    });
  }

 private:
  static constexpr int widest = 2 * lanes<T>, tallest = radix_stages > 3 ? 8 : 4;  // these fill the registers
  // Terms are summed this many at a time, which keeps b's panel in L1 and the rounding error small.
  static constexpr i64 panel_depth = 128, task_side = 128;

  static Matrix at(const Stack& stack, i64 index) {
    Matrix matrix = stack.matrix;
    matrix.data += index / stack.count[1] * stack.stride[0] + index % stack.count[1] * stack.stride[1];
    return matrix;
  }

  struct Task {
    Matrix a, b, out;
    T scale;
    bool adds;

    // Takes `Width` columns at a time, and leaves the rest to narrower microtiles.
    template <int Width>
    void multiply_columns(i64 column, i64 end) const {
      alignas(64) T panel[panel_depth * Width];
      for (; column + Width <= end; column += Width)
        for (i64 first = 0; first < a.columns; first += panel_depth) {
          const i64 depth = min(panel_depth, a.columns - first);
          if (b.column_stride != sizeof(T)) load_block(b, first, depth, column, Width, panel, Width);
          else
            for (i64 d = 0; d < depth; ++d)
              std::memcpy(panel + d * Width, address(b, first + d, column), Width * sizeof(T));
          i64 row = 0;
          for (; row + tallest <= a.rows; row += tallest) microtile<tallest, Width>(row, column, first, depth, panel);
          for (; row < a.rows; ++row) microtile<1, Width>(row, column, first, depth, panel);
        }
      if constexpr (Width > 1) multiply_columns<Width / 2>(column, end);
    }

    template <int Height, int Width>
    INLINE void microtile(i64 row, i64 column, i64 first, i64 depth, const T* panel) const {
      constexpr int W = min(Width, lanes<T>), vectors = Width / W;
      using V = ShortVec<T, W>;
      V sums[Height][vectors] = {};
      const char* factors = address(a, row, first);
      for (i64 d = 0; d < depth; ++d, factors += a.column_stride) {
        UNROLL
        for (int r = 0; r < Height; ++r) {
          const T factor = read_as<T>(factors + r * a.row_stride);
          UNROLL
          for (int v = 0; v < vectors; ++v) sums[r][v] += read_as<V>(panel + d * Width + v * W) * factor;
        }
      }
      UNROLL
      for (int r = 0; r < Height; ++r) {
        UNROLL
        for (int v = 0; v < vectors; ++v) {
          char* const to = address(out, row + r, column + v * W);
          const V total = adds || first ? read_as<V>(to) + sums[r][v] * scale : sums[r][v] * scale;
          std::memcpy(to, &total, sizeof total);
        }
      }
    }
  };
};

}  // namespace fastjl::TARGET
