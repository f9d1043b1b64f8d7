// Sums in a fixed order, where other code would use floating-point atomics.

// Joins the partial results of a block that was split. A warp makes one output.
KERNEL add_splits(const Real* __restrict__ partials, char* out, Layout layout, i64 count, i64 blocks, i64 splits,
                  i64 outputs) {
  const i64 index = global_thread() / 32;
  if (index >= count) return;
  const i64 unit = index / outputs, k = index - unit * outputs;
  Real sum = 0;
  for (i64 split = threadIdx.x % 32; split < splits; split += 32) sum += partials[(unit * splits + split) * outputs + k];
  sum = warp_sum(sum);
  if (threadIdx.x % 32 == 0) element(out, layout, unit / blocks, unit % blocks * outputs + k) = sum;
}

// A CSR matrix times each row of x. `team` threads, 1 or 32, make one output.
KERNEL sparse_product(const char* __restrict__ x, Layout x_layout, char* out, Layout out_layout, i64 count,
                      i64 outputs, int team, const i64* __restrict__ starts, const int* __restrict__ indices,
                      const Real* __restrict__ values) {
  const i64 index = team == 1 ? global_thread() : global_thread() / 32;
  if (index >= count) return;
  const i64 row = index / outputs, k = index - row * outputs, end = starts[k + 1];
  const int member = threadIdx.x % team;
  Real sum = 0;
  for (i64 entry = starts[k] + member; entry < end;) {
    Real part = 0;  // two levels keep the rounding error of a long row small
    for (int i = 0; i < 128 && entry < end; ++i, entry += team) part += values[entry] * load_one(x, x_layout, row, indices[entry]);
    sum += part;
  }
  if (team > 1) sum = warp_sum(sum);
  if (member == 0) element(out, out_layout, row, k) = sum;
}

// The yardstick for speed: reads `count` numbers once, 16 bytes at a time. Each warp leaves a sum.
KERNEL read_all(const Real* __restrict__ x, i64 count, Real* sums) {
  constexpr int IN_FLIGHT = 4, WIDTH = Packet<Real>::COUNT;
  const i64 threads = (i64)gridDim.x * THREADS, packets = count / WIDTH;
  Real sum = global_thread() < count % WIDTH ? x[count - 1 - global_thread()] : 0;
  for (i64 first = global_thread(); first < packets; first += IN_FLIGHT * threads) {
    Packet<Real> loaded[IN_FLIGHT] = {};
    UNROLL for (int p = 0; p < IN_FLIGHT; ++p)
      if (first + p * threads < packets) loaded[p] = ((const Packet<Real>*)x)[first + p * threads];
    UNROLL for (int i = 0; i < IN_FLIGHT * WIDTH; ++i) sum += loaded[i / WIDTH].values[i % WIDTH];
  }
  sum = warp_sum(sum);
  if (threadIdx.x % 32 == 0) sums[global_thread() / 32] = sum;
}
