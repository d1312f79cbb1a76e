// What the pilots show of noise, interference and delays, as `reference.survey`.
#include "probes.cuh"

// Levels the antennas' noise, which each CTA does for itself, and follows one user's channel.
// Grid: (user).
extern "C" __global__ void __launch_bounds__(COPY_THREADS, 2)
    survey_users(Findings* __restrict__ found, const float* __restrict__ inside,
                 ESTIMATE_PARAMETERS) {
  __shared__ float noises[ANTENNAS], scales[ANTENNAS], median;
  __shared__ CtaSums<COPY_THREADS, 7> sums;
  Estimates estimates = {ESTIMATE_ARGUMENTS};
  for (int antenna = threadIdx.x; antenna < ANTENNAS; antenna += COPY_THREADS) {
    float total = 0;
#pragma unroll
    for (int pilot = 0; pilot < PILOTS; ++pilot) total += estimates[pilot]->noises[antenna];
    noises[antenna] = inside[antenna] > 0 ? total / PILOTS : 1e30f;
  }
  __syncthreads();
  for (int antenna = threadIdx.x; antenna < ANTENNAS; antenna += COPY_THREADS) {
    const float own = noises[antenna];
    int rank = 0;
    for (int other = 0; other < ANTENNAS; ++other)
      rank += noises[other] < own || (noises[other] == own && other < antenna);
    if (rank == (ARRAY_SIZE - 1) / 2) median = own;
  }
  __syncthreads();
  float totals[7] = {};  // the level, both lags, the noise, and the antennas that are scaled
  for (int antenna = threadIdx.x; antenna < ANTENNAS; antenna += COPY_THREADS) {
    const bool is_loud = noises[antenna] > LOUD_THRESHOLD * median;
    scales[antenna] = (is_loud ? sqrtf(median / noises[antenna]) : 1) * inside[antenna];
    totals[5] += (is_loud ? median : noises[antenna]) * inside[antenna], totals[6] += is_loud;
    if (blockIdx.x == 0) found->scales[antenna] = scales[antenna];
  }
  __syncthreads();

  // A thread follows one antenna over a run of groups, so that it reads each estimate about once.
  constexpr int RUN = pieces(GROUPS, pieces(COPY_THREADS, ANTENNAS));
  const int user = blockIdx.x;
  for (int i = threadIdx.x; i < ANTENNAS * pieces(GROUPS, RUN); i += COPY_THREADS) {
    const int antenna = i % ANTENNAS, first = i / ANTENNAS * RUN;
    const auto h = [&](int group) {
      if (group < 0) return float2{0, 0};
      return scaled(channel_of(estimates, group, antenna, user), scales[antenna]);
    };
    float2 last = h(first - 1), earlier = h(first - 2);
#pragma unroll 4
    for (int group = first; group < min(first + RUN, GROUPS); ++group) {
      const float2 own = h(group);
      const float2 near = times(own, conjugate(last)), far = times(own, conjugate(earlier));
      totals[0] += power(own), totals[1] += near.x, totals[2] += near.y;
      totals[3] += far.x, totals[4] += far.y;
      earlier = last, last = own;
    }
  }
  sums.add(totals);
  if (threadIdx.x > 0) return;
  const auto share = [](int step) { return 1.0f / (max(GROUPS - step, 1) * ARRAY_SIZE); };
  found->level[user] = totals[0] * share(0);
  found->lag[user] = scaled({totals[1], totals[2]}, share(1));
  found->far_lag[user] = sqrtf(power(scaled({totals[3], totals[4]}, share(2))));
  if (user == 0) found->noise = totals[5] / ARRAY_SIZE, found->is_scaled = totals[6] > 0;
}

// The energy of a set's later probes, before and after the first ones are projected out.
// Grid: (set of guard bins, and then surveyed group).
extern "C" __global__ void __launch_bounds__(PROBE_THREADS, 1)
    survey_probes(Findings* found, ESTIMATE_PARAMETERS) {
  __shared__ float2 pivot[ANTENNAS];
  __shared__ float factor;
  __shared__ CtaSums<PROBE_THREADS, 2> sums;
  Estimates estimates = {ESTIMATE_ARGUMENTS};
  const int set = blockIdx.x, probe = threadIdx.x / WARP;
  const bool is_guard = set < GUARD_SETS;
  const int group = (2 * (set - GUARD_SETS) + 1) * GROUPS / (2 * SURVEYED_GROUPS);
  const int projected = is_guard ? GuardTest::PROJECTED : BandTest::PROJECTED;
  Vector vector = probe_of(estimates, *found, is_guard, is_guard ? set : group);
  const float whole = vector.energy();
  for (int step = 0; step < projected; ++step) {
    const float energy = vector.energy();
    if (probe == step) {
      vector.each([&](int antenna, float2 entry) { pivot[antenna] = entry; });
      if (threadIdx.x % WARP == 0) factor = energy > 1e-30f ? 1 / energy : 0;
    }
    __syncthreads();
    vector.reflect(pivot, factor);
    __syncthreads();
  }
  const float left = vector.energy(), counts = probe >= projected && threadIdx.x % WARP == 0;
  float totals[2] = {whole * counts, left * counts};
  sums.add(totals);
  if (threadIdx.x == 0) found->energies[set] = {totals[0], totals[1]};
}
