// y = scale * R U D x in one read of x, and its adjoint, where U is the DFT or DCT-II of length P, D flips signs and R
// keeps m rows.
//
// Only m outputs are needed, so the transform is pruned by decimation in time. With P = L Q, and F_q the L-point DFT of
// subsequence q < Q, output k is
//   DFT:  sum over q of exp(-2 pi i k q / P) F_q[k mod L],           subsequence x[Q l + q]
//   DCT:  Re of the sum of exp(-2 pi i k (2q + 1) / 4P) F_q[k mod L], subsequence x[2Q l + q],
// where x continues past P as its mirror image.
//
// Layout: with W lanes in a vector, a tile holds 2W neighbouring subsequences, as the real and imaginary components of
// W complex FFTs. A panel is a few tiles that are loaded together, and is one step. The twiddle factor of subsequence q
// is the product of three: one for its panel, one for its tile and one for its lane.
#pragma once
#include "common/column_range.h"
#include "fourier/fft.h"
#include "hadamard/butterflies.h"
#include "simd/elementary.h"

namespace fastjl::TARGET {

template <class T>
struct Fourier {
  static constexpr int W = lanes<T>, point = 2 * W;

  static i64 group_rows(const Sampling& plan, const Matrix& x) {
    return is_interleaved(x) && plan.step_elements <= most_grouped_panel_elements ? min(x.rows, W) : 1;
  }

  static void forward(const Sampling& plan, const Matrix& x, i64 row, i64 rows, i64 block, i64 first_panel,
                      i64 last_panel, T* sums) {
    const i64 pitch = plan.fourier.panel_tiles * tile_pitch(plan);
    T* const panels = scratch<T>(Use::tile, rows * pitch);
    T* const twiddles = scratch<T>(Use::small, 2 * plan.padded_m);
    for (i64 p = first_panel; p < last_panel; ++p) {
      const Panel panel = panel_of(plan, block, p);
      const T* const whole = rows == 1 && reads_directly(plan, panel) ? read_block(plan, panel, x, row) : nullptr;
      if (!whole) load_panel(plan, panel, x, row, rows, panels, pitch);
      if (p) panel_twiddles(plan, panel, twiddles);
      // Prefetch only if the block is a single panel. Then it is read contiguously, and the next block follows it.
      Prefetcher prefetcher{panels, 0};
      if (plan.last_step == 1)
        prefetcher = Prefetcher::over<T>(x, row, min(plan.stop, (block + 1) * plan.size) - plan.start);
      for (i64 r = 0; r < rows; ++r) {
        T* const data = panels + r * pitch;
        if (!whole) transform<false>(plan, panel, data, prefetcher);
        else if (plan.basis == Basis::dct) read_and_transform<true>(plan, panel, whole, data, prefetcher);
        else read_and_transform<false>(plan, panel, whole, data, prefetcher);
        const auto add = plan.basis == Basis::dct && !p ? add_kept<false> : add_kept<true>;
        add(plan, panel, data, p ? twiddles : nullptr, sums + r * plan.sums, prefetcher);
      }
    }
  }

  static void adjoint(const Sampling& plan, const T* y, const Matrix& out, i64 row, i64 block, i64 first_panel,
                      i64 last_panel) {
    T* const data = scratch<T>(Use::tile, plan.fourier.panel_tiles * tile_pitch(plan));
    T* const twiddles = scratch<T>(Use::small, 2 * plan.padded_m);
    for (i64 p = first_panel; p < last_panel; ++p) {
      const Panel panel = panel_of(plan, block, p);
      if (p) panel_twiddles(plan, panel, twiddles);
      spread_kept(plan, panel, y, p ? twiddles : nullptr, data);
      NoPrefetcher none;
      transform<true>(plan, panel, data, none);
      store_panel(plan, panel, data, out, row);
    }
  }

 private:
  struct Panel {
    i64 block_start, first, tiles;  // `first` counts subsequences
  };

  // The Q consecutive columns, from `low` on, that hold point l of every subsequence. In the DCT's mirror image they
  // run backward.
  struct Line {
    i64 l, low;
    bool backward;
  };

  static INLINE i64 tile_pitch(const Sampling& plan) { return (plan.length + 1) * point; }

  static Panel panel_of(const Sampling& plan, i64 block, i64 index) {
    const i64 first = index * plan.fourier.panel_tiles * point;
    return {block * plan.size, first,
            min(plan.fourier.panel_tiles, ceil_div(plan.fourier.subsequences - first, point))};
  }

  // The index-th line in the order of memory. For the DCT, every second line belongs to the mirror image.
  static INLINE Line line_at(const Sampling& plan, const Panel& panel, i64 index) {
    const bool dct = plan.basis == Basis::dct, backward = dct && index % 2;
    const i64 l = backward ? plan.length - 1 - (index >> 1) : index >> dct;
    return {l, panel.block_start + index * plan.fourier.subsequences, backward};
  }

  // The columns of `count` tiles from `tile` on, within one line.
  static INLINE ColumnRange range_of(const Sampling& plan, const Panel& panel, const Line& line, i64 tile, i64 count) {
    const i64 q = panel.first + tile * point, high = line.low + plan.fourier.subsequences;
    return clip(plan, line.backward ? high - q - count * point : line.low + q, count * point, line.low, high);
  }

  static INLINE Complex<T> flipped(const Complex<T>& v, u64 bits) {
    return {flip<T>(v.re, bits), flip<T>(v.im, bits >> W)};
  }
  static INLINE Complex<T> oriented(const Complex<T>& v, bool backward) {
    return backward ? Complex<T>{reversed(v.im), reversed(v.re)} : v;
  }

  // Visits each point of each tile of a panel, in the order of memory. It calls whole(point, column, sign bits,
  // backward) where the point's 2W columns can be moved as two vectors, and otherwise edge(point, range, backward).
  template <class Whole, class Edge>
  static INLINE void for_each_point(const Sampling& shared_plan, const Panel panel, const Matrix& x, i64 row,
                                    bool direct, T* data, const Whole& whole, const Edge& edge) {
    const Sampling plan = shared_plan;  // a local copy, which the compiler knows that no store can change
    const bool jumps = plan.last_step > 1 && x.column_stride == x.item_size;
    const char* const row_start = address(x, row, 0);
    const i64 item_size = x.item_size, pitch = tile_pitch(plan);
    const i64 subsequences = plan.fourier.subsequences, width = panel.tiles * point;
    const bool is_plain = direct && panel.first + width <= subsequences;
    for (i64 index = 0; index < plan.length; ++index) {
      if (jumps && index + fourier_lines_ahead < plan.length) {
        const ColumnRange next =
            range_of(plan, panel, line_at(plan, panel, index + fourier_lines_ahead), 0, panel.tiles);
        if (!next.empty()) {
          const i64 end = (next.last - plan.start) * item_size;
          for (i64 at = (next.first - plan.start) * item_size; at < end; at += 64) prefetch(row_start, at);
          prefetch(row_start, end - 1);
          prefetch(plan.signs, (next.first - plan.origin) / 8);
        }
      }
      const Line line = line_at(plan, panel, index);
      T* at = data + line.l * point;
      if (is_plain && plan.start <= line.low && line.low + subsequences <= plan.stop) {
        const auto move = [&](i64 column, auto backward) __attribute__((always_inline)) {
          for (i64 tile = 0; tile < panel.tiles; ++tile, at += pitch, column += backward ? -point : point)
            whole(at, column - plan.start, bits_from(plan.signs, column - plan.origin), backward);
        };
        if (line.backward) move(line.low + subsequences - panel.first - point, std::true_type{});
        else move(line.low + panel.first, std::false_type{});
      } else {
        for (i64 tile = 0; tile < panel.tiles; ++tile, at += pitch) {
          const ColumnRange range = range_of(plan, panel, line, tile, 1);
          if (direct && range.whole())
            whole(at, range.column - plan.start, sign_bits(plan, range, range.column), line.backward);
          else edge(at, range, line.backward);
        }
      }
    }
  }

  static void load_panel(const Sampling& plan, const Panel& panel, const Matrix& x, i64 row, i64 rows, T* data,
                         i64 pitch) {
    if constexpr (sizeof(T) == 4 && widens_quickly) {
      if (is_direct<Half>(x)) return load_panel_of<Half>(plan, panel, x, row, rows, data, pitch);
      if (is_direct<Bfloat>(x)) return load_panel_of<Bfloat>(plan, panel, x, row, rows, data, pitch);
    }
    load_panel_of<T>(plan, panel, x, row, rows, data, pitch);
  }

  // Reads contiguous numbers of type From as vectors, and any other input through a conversion.
  template <class From>
  static void load_panel_of(const Sampling& plan, const Panel& panel, const Matrix& x, i64 row, i64 rows, T* data,
                            i64 pitch) {
    const From* const from = pointer<From>(x, row, 0);
    for_each_point(
        plan, panel, x, row, rows == 1 && is_direct<From>(x), data,
        [=](T* at, i64 column, u64 bits, bool backward) {
          oriented(flipped({load_as<T>(from + column), load_as<T>(from + column + W)}, bits), backward).put(at);
        },
        [&](T* at, const ColumnRange& range, bool backward) {
          if (!range.empty()) load_padded(plan, x, row, rows, range, at, pitch);
          const u64 bits = sign_bits(plan, range, range.column);
          for (i64 r = 0; r < rows; ++r, at += pitch)
            (range.empty() ? Complex<T>{} : oriented(flipped(Complex<T>::at(at), bits), backward)).put(at);
        });
  }

  static void store_panel(const Sampling& plan, const Panel& panel, T* data, const Matrix& out, i64 row) {
    T* const to = pointer<T>(out, row, 0);
    for_each_point(
        plan, panel, out, row, is_direct<T>(out), data,
        [=](T* at, i64 column, u64 bits, bool backward) {
          flipped(oriented(Complex<T>::at(at), backward), bits).put(to + column);
        },
        [&](T* at, const ColumnRange& range, bool backward) {
          flipped(oriented(Complex<T>::at(at), backward), sign_bits(plan, range, range.column)).put(at);
          store_in_bounds(plan, at, range, out, row);
        });
  }

  template <bool Inverse, class AnyPrefetcher>
  static void transform(const Sampling& plan, const Panel& panel, T* data, AnyPrefetcher& prefetcher) {
    for (i64 tile = 0; tile < panel.tiles; ++tile)
      fft<Inverse>(data + tile * tile_pitch(plan), plan.length, plan.length, static_cast<const T*>(plan.fourier.roots),
                   1, prefetcher);
  }

  // Whether `read_and_transform` pays. It needs a block that is one panel of full tiles, and lies wholly in the input.
  static bool reads_directly(const Sampling& plan, const Panel& panel) {
    const bool is_one_full_panel = plan.last_step == 1 && plan.fourier.subsequences % point == 0;
    const bool is_in_bounds = plan.start <= panel.block_start && panel.block_start + plan.size <= plan.stop;
    const bool is_long =
        panel.tiles == 1 ? plan.length > 16 : plan.length >= least_direct_fft_length_per_tile * panel.tiles;
    return is_one_full_panel && is_in_bounds && is_long;
  }

  // The numbers of such a block: in the input itself, or converted into scratch memory.
  static const T* read_block(const Sampling& plan, const Panel& panel, const Matrix& x, i64 row) {
    if (is_direct<T>(x)) return pointer<T>(x, row, panel.block_start - plan.start);
    T* const staged = scratch<T>(Use::staged, plan.size);
    load_row(x, row, panel.block_start - plan.start, plan.size, staged);
    return staged;
  }

  // Does load_panel and transform together for such a block. The FFT's first pass reads the input directly, which saves
  // writing the panel to L2 and reading it back.
  template <bool Dct>
  static __attribute__((noinline)) void read_and_transform(const Sampling& plan, const Panel& panel, const T* from,
                                                           T* data, Prefetcher& prefetcher) {
    const std::uint8_t* const signs = plan.signs + (panel.block_start - plan.origin) / 8;
    const T* const roots = static_cast<const T*>(plan.fourier.roots);
    const i64 length = plan.length, sub_length = length / wide_radix, tiles = panel.tiles;
    for (i64 tile = 0; tile < tiles; ++tile, data += tile_pitch(plan)) {
      const auto read = [=](int i, i64 j, const T*) __attribute__((always_inline)) {
        const bool backward = Dct && 2 * i >= wide_radix;
        const i64 l = i * sub_length + j,
                  at = backward ? 2 * (length - l) * tiles - 1 - tile : (l << Dct) * tiles + tile;
        const Complex<T> v = Complex<T>::at(from + at * point);
        return oriented({flip<T>(v.re, signs, 2 * at), flip<T>(v.im, signs, 2 * at + 1)}, backward);
      };
      fft_pass_from<wide_radix, false, true>(read, data, length, length, roots, 1, prefetcher);
      fft<false>(data, length, sub_length, roots, wide_radix, prefetcher);
    }
  }

  // Each kept row's twiddle factor for this panel: all real components, then all imaginary ones. The angles are in
  // fixed point, so they stay exact at any length.
  static void panel_twiddles(const Sampling& plan, const Panel& panel, T* twiddles) {
    constexpr int D = lanes<double>;
    const u64 first = panel.first;
    for (i64 k = 0; k < plan.padded_m; k += D) {
      u64 turns[D];
      for (int i = 0; i < D; ++i) {
        const u64* turn = plan.fourier.turns + 2 * (k + i);
        turns[i] = -(turn[0] * first + u64(static_cast<unsigned __int128>(turn[1]) * first >> 64));
      }
      Doubles cosine, sine;
      cos_sin(load(turns), cosine, sine);
      for (int i = 0; i < D; ++i) twiddles[k + i] = T(cosine[i]);
      for (int i = 0; i < D; ++i) twiddles[plan.padded_m + k + i] = T(sine[i]);
    }
  }

  // Adds the panel's contribution to the sums. Each complex FFT, Z, packs two real FFTs. With the tile's pair of
  // factors (a, b), a Z[k] + b conj(Z[-k]) separates the two and applies their twiddles.
  template <bool Imaginary>
  static void add_kept(const Sampling& plan, const Panel& panel, const T* data, const T* twiddles, T* sums,
                       Prefetcher prefetcher) {
    const i64 m = plan.padded_m, tiles = panel.tiles, pitch = tile_pitch(plan),
              weights_pitch = 4 * plan.fourier.panel_tiles;
    const T* weights = static_cast<const T*>(plan.fourier.tile_twiddles);
    const T* lane_weights = static_cast<const T*>(plan.fourier.lane_twiddles);
    const std::int32_t *positions = plan.positions, *mirrors = plan.fourier.mirrors;
    for (i64 k = 0; k < m; k += W) {
      Vec<T> re[W], im[W];
      for (int i = 0; i < W; ++i, weights += weights_pitch, lane_weights += point) {
        const T *bin = data + positions[k + i], *mirror = data + mirrors[k + i], *w = weights;
        Complex<T> sum{};
        i64 tile = 0;
        do {
          const Complex<T> z = Complex<T>::at(bin), c = Complex<T>::at(mirror);
          sum.re = sum.re + z.re * w[0] - z.im * w[1] + c.re * w[2] + c.im * w[3];
          sum.im = sum.im + z.re * w[1] + z.im * w[0] + c.re * w[3] - c.im * w[2];
          bin += pitch, mirror += pitch, w += 4;
        } while (++tile < tiles);
        sum = sum.times(load(lane_weights), load(lane_weights + W));
        re[i] = sum.re;
        if (Imaginary) im[i] = sum.im;
        prefetcher.step<64>();
      }
      Complex<T> total{lane_sums(re), {}};
      if (Imaginary) total.im = lane_sums(im);
      if (twiddles) total = total.times(load(twiddles + k), load(twiddles + m + k));
      store(sums + k, load(sums + k) + total.re);
      if (plan.basis == Basis::dft) store(sums + m + k, load(sums + m + k) + total.im);
    }
  }

  // The adjoint of add_kept: fills the panel's bins from y.
  static void spread_kept(const Sampling& plan, const Panel& panel, const T* y, const T* twiddles, T* data) {
    const i64 m = plan.padded_m, tiles = panel.tiles, pitch = tile_pitch(plan),
              weights_pitch = 4 * plan.fourier.panel_tiles;
    const T* weights = static_cast<const T*>(plan.fourier.tile_twiddles);
    const T* lane_weights = static_cast<const T*>(plan.fourier.lane_twiddles);
    const std::int32_t *positions = plan.positions, *mirrors = plan.fourier.mirrors;
    clear(data, tiles * pitch);
    for (i64 k = 0; k < m; k += W) {
      Complex<T> values{load(y + k), plan.basis == Basis::dft ? load(y + m + k) : Vec<T>{}};
      if (twiddles) values = values.times_conjugate(load(twiddles + k), load(twiddles + m + k));
      for (int i = 0; i < W; ++i, weights += weights_pitch, lane_weights += point) {
        const Complex<T> conjugate = Complex<T>::at(lane_weights).times_conjugate(values.re[i], values.im[i]);
        const Complex<T> v{conjugate.re, -conjugate.im};
        T *bin = data + positions[k + i], *mirror = data + mirrors[k + i];
        for (const T* w = weights; w < weights + 4 * tiles; bin += pitch, mirror += pitch, w += 4) {
          (Complex<T>::at(bin) + v.times_conjugate(w[0], w[1])).put(bin);
          (Complex<T>::at(mirror) + conjugate.times(w[2], w[3])).put(mirror);
        }
      }
    }
  }
};

}  // namespace fastjl::TARGET
