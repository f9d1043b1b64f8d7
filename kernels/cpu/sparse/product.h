// Products with a matrix that has `width` entries in every column j, in the rows index[j][e]:
//
//   scatter:  y[index[j][e]] += value[j][e] * x[j]
//   gather:   x[j] = sum over e of value[j][e] * y[index[j][e]]     (the adjoint)
//
// A batch is transposed into *packs* of points, one point in each SIMD lane, so that an entry costs one vector
// operation for the whole pack.
#pragma once
#include "common/splits.h"
#include "sparse/overlap.h"

namespace fastjl::TARGET {

// Calls f with the size of a pack as a compile-time constant: one point, 16 bytes of them, or a whole vector.
template <class T, class F>
void with_pack(const Sparse& a, i64 points, const F& f) {
  constexpr int few = 16 / sizeof(T);
  const bool is_tall = a.rows > most_sparse_rows_in_lanes;
  if (points == 1 || (is_tall && a.indices)) f(std::integral_constant<int, 1>{});
  else if (points <= few || is_tall) f(std::integral_constant<int, few>{});
  else f(std::integral_constant<int, lanes<T>>{});
}

// Copies `count` columns of a pack of rows, transposed to the shape (count, Pack). Missing rows become zero.
template <class T, int Pack>
void load_points(const Matrix& x, i64 row, i64 column, i64 count, T* __restrict to) {
  const i64 rows = min(Pack, x.rows - row);
  if (Pack == 1) return load_row(x, row, column, count, to);
  if (Pack == lanes<T>) {
    if (rows < Pack) clear(to, count * Pack);
    return load_block(transposed(x), column, count, row, rows, to, Pack);
  }
  T staged[Pack][sparse_chunk_columns];
  const bool direct = is_direct<T>(x);  // for these the hardware's prefetching is enough
  for (i64 r = 0; !direct && r < rows && x.column_stride == x.item_size; ++r)
    for (i64 at = 0; at < count * x.item_size; at += cache_line_bytes)
      prefetch(address(x, row + r, column + count), at);
  for (i64 first = 0; first < count; first += sparse_chunk_columns, to += sparse_chunk_columns * Pack) {
    const i64 length = min(sparse_chunk_columns, count - first);
    const T* lines[Pack];
    for (int r = 0; r < Pack; ++r) {
      lines[r] = staged[r];
      if (r >= rows) clear(staged[r], length);
      else if (direct) lines[r] = pointer<T>(x, row + r, column + first);
      else load_row(x, row + r, column + first, length, staged[r]);
    }
    for (i64 j = 0; j < length; ++j) {
      UNROLL
      for (int r = 0; r < Pack; ++r) to[j * Pack + r] = lines[r][j];
    }
  }
}

template <class T, int Pack>
void store_points(T* from, const Matrix& out, i64 row, i64 column, i64 count) {
  if (Pack == 1) return store_row(from, out, row, column, count);
  const i64 rows = min(Pack, out.rows - row);
  T* const lines = scratch<T>(Use::small, Pack * sparse_chunk_columns);
  for (i64 first = 0; first < count; first += sparse_chunk_columns) {
    const i64 length = min(sparse_chunk_columns, count - first);
    load_block(transposed(view_of(from, count, Pack)), 0, Pack, first, length, lines, sparse_chunk_columns);
    for (i64 r = 0; r < rows; ++r) store_row(lines + r * sparse_chunk_columns, out, row + r, column + first, length);
  }
}

// A step is a range of columns that gives each sum about `terms_per_sum` terms. Each step is summed from zero before it
// is added to the total, which bounds the rounding error.
struct SparseSteps : Steps {
  const Sparse& a;

  explicit SparseSteps(const Sparse& a) : Steps{}, a(a) {
    scale = 1, stop = a.columns, blocks = 1, outputs = sums = a.rows;
    step_elements = ceil_div(a.rows, a.width) * terms_per_sum, last_step = ceil_div(a.columns, step_elements);
    const i64 split_entries = max(split_elements_per_sum * a.rows * a.width, least_split_elements);
    split_steps = ceil_div(min(split_entries, most_sparse_split_entries) / a.width, step_elements);
    step_elements = min(step_elements, a.columns);
  }
};

template <class T, int Pack>
struct Scatter {
  using P = ShortVec<T, Pack>;

  // Generating entries costs more than applying them, so they are applied to as many packs as fit L2.
  static i64 group_rows(const SparseSteps& plan, const Matrix& x) {
    const i64 room = plan.a.indices ? 1 : min(most_packs_per_draw, 2 * l2_budget_bytes / (plan.a.rows * sizeof(P)));
    return min(x.rows, max(1, room) * Pack);
  }

  static void forward(const SparseSteps& plan, const Matrix& x, i64 row, i64 rows, i64, i64 first_step, i64 last_step,
                      T* outputs) {
    const i64 m = plan.a.rows, packs = ceil_div(rows, Pack);
    EntryReader<T> reader(plan.a);
    P* const points = scratch<P>(Use::staged, reader.chunk);
    const auto load_pack = [&](i64 pack, i64 first, i64 count) {
      load_points<T, Pack>(x, row + pack * Pack, first, count, reinterpret_cast<T*>(points));
      return points;
    };
    P* const totals = Pack == 1 ? reinterpret_cast<P*>(outputs) : scratch<P>(Use::order, packs * m);
    if (Pack > 1) clear(totals, packs * m);
    for (i64 step = first_step; step < last_step; ++step) {
      P* const sums = step == first_step ? totals : scratch<P>(Use::tile, packs * m);
      if (sums != totals) clear(sums, packs * m);
      const i64 end = min(plan.stop, (step + 1) * plan.step_elements);
      i64 first = step * plan.step_elements;
      if constexpr (has_fast_wide_products) {
        if (Overlap<T, P>::suits(plan.a, reader.bands))
          first = Overlap<T, P>(plan.a, reader.bands).add_whole_chunks(first, end, packs, load_pack, sums);
      }
      for (; first < end; first += reader.chunk) {
        const i64 count = min(reader.chunk, end - first);
        const Entries<T> entries = reader.read(first, count);
        for (i64 pack = 0; pack < packs; ++pack)
          add(entries, plan.a.width, load_pack(pack, first, count), count, sums + pack * m);
      }
      if (sums != totals)
        for (i64 i = 0; i < packs * m; ++i) totals[i] += sums[i];
    }
    for (i64 pack = 0; Pack > 1 && pack < packs; ++pack)
      store_points<T, Pack>(reinterpret_cast<T*>(totals + pack * m), view_of(outputs, rows, m), pack * Pack, 0, m);
  }

  static __attribute__((noinline)) void add(Entries<T> entries, i64 width, const P* points, i64 count,
                                            P* __restrict sums) {
    for (i64 j = 0; j < count; ++j) {
      const P point = points[j];
      i64 left = width;
      for (; left >= usual_sparse_width; left -= usual_sparse_width)
        entries.template add_next<usual_sparse_width, sizeof(P)>(point, sums);
      for (; left; --left) entries.template add_next<1, sizeof(P)>(point, sums);
    }
  }
};

template <class T, int Pack>
void gather_with(const Sparse& a, const Matrix& y, const Matrix& out) {
  using P = ShortVec<T, Pack>;
  const bool in_place = Pack == 1 && is_direct<T>(y);
  const i64 stretch = max(task_elements, in_place ? 0 : 4 * a.rows), stretches = ceil_div(a.columns, stretch);
  const i64 width = a.width;
  parallel_items(ceil_div(y.rows, Pack) * stretches, min(stretch, a.columns) * width + a.rows, [&](i64 item) {
    const i64 row = item / stretches * Pack, start = item % stretches * stretch;
    P* const points = in_place ? pointer<P>(y, row, 0) : scratch<P>(Use::tile, a.rows);
    P* __restrict const sums = scratch<P>(Use::sums, sparse_chunk_columns);
    if (!in_place) load_points<T, Pack>(y, row, 0, a.rows, reinterpret_cast<T*>(points));
    // A square matrix with one entry per column is a permutation within windows. It will read this range at random, so
    // prefetch it in order.
    if (in_place && width == 1 && 2 * a.rows > a.columns)
      for (i64 i = start; i < min(a.rows, start + stretch); i += 64 / sizeof(T)) prefetch(points, i * sizeof(T));
    EntryReader<T> reader(a);
    for (i64 first = start; first < min(a.columns, start + stretch); first += reader.chunk) {
      const i64 count = min(reader.chunk, min(a.columns, start + stretch) - first);
      const auto [index, value] = reader.read(first, count);
      i64 j = 0;
      if constexpr (Pack == 1)
        for (; width == 1 && j + lanes<T> <= count; j += lanes<T>)
          store(sums + j, load_indexed(points, index + j) * load(value + j));
      for (; j < count; ++j) {
        P sum{};
        UNROLL_BY(4)
        for (i64 e = j * width; e < (j + 1) * width; ++e) sum += points[index[e]] * value[e];
        sums[j] = sum;
      }
      store_points<T, Pack>(reinterpret_cast<T*>(sums), out, row, first, count);
    }
  });
}

template <class T>
void scatter(const Sparse& a, const Matrix& x, const Matrix& out) {
  with_pack<T>(a, x.rows, [&](auto pack) { forward_in_splits<T, Scatter<T, pack.value>>(SparseSteps(a), x, out); });
}

template <class T>
void gather(const Sparse& a, const Matrix& y, const Matrix& out) {
  const bool only_copies = a.width == 1 && a.indices;
  with_pack<T>(a, only_copies ? 1 : y.rows, [&](auto pack) { gather_with<T, pack.value>(a, y, out); });
}

}  // namespace fastjl::TARGET
