// A pilot symbol's spectrum to its users' channels, its probes, and each antenna's noise.
#include "operands.cuh"

// Grid: (antenna, symbol).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    estimate_channel(const Spectrum* __restrict__ spectrum, const float2* __restrict__ pilot,
                     const int* __restrict__ guard_bins, Estimate* __restrict__ out) {
  __shared__ float partial[COPY_THREADS / WARP];
  const int antenna = blockIdx.x;
  spectrum = nth(spectrum, blockIdx.y), out = nth(out, blockIdx.y);
  constexpr int KEPT = SOUNDED + SPARE < GROUP_SIZE ? SOUNDED + SPARE : GROUP_SIZE;
#pragma unroll 4
  for (int i = threadIdx.x; i < GROUPS * KEPT; i += COPY_THREADS) {
    const int group = i / KEPT, place = i % KEPT + (i % KEPT < SOUNDED ? 0 : GROUP_SIZE - KEPT);
    const int subcarrier = group * GROUP_SIZE + place;
    const float2 heard = spectrum->bins[antenna][bin_of(subcarrier)];
    out->put(group, antenna, place, times(heard, conjugate(pilot[subcarrier])));
  }
  if (const int i = threadIdx.x; i < GUARD_SETS * PROBES)
    out->guard[i / PROBES][i % PROBES][antenna] = spectrum->bins[antenna][guard_bins[i]];
  float noise = 0;
#pragma unroll 4
  for (int place = SUBCARRIERS + threadIdx.x; place < FFT_SIZE; place += COPY_THREADS)
    noise += power(spectrum->bins[antenna][bin_of(place)]);
  noise = sum_cta(noise, partial);
  if (threadIdx.x > 0) return;
  out->noises[antenna] = fmaxf(noise / max(FFT_SIZE - SUBCARRIERS, 1), ROUNDING_NOISE);
  if (antenna == 0) out->error_share = 1, out->has_leak = out->leak_error = 0;
}
