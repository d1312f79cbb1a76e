// A pilot symbol's spectrum to its users' channels, and each antenna's noise in the unused bins.
#include "operands.cuh"

// Grid: (antenna, symbol).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    estimate_channel(const Spectrum* __restrict__ spectrum, const float2* __restrict__ pilot,
                     Estimate* __restrict__ out) {
  __shared__ float partial[COPY_THREADS / WARP];
  const int antenna = blockIdx.x;
  spectrum = nth(spectrum, blockIdx.y), out = nth(out, blockIdx.y);
#pragma unroll 4
  for (int i = threadIdx.x; i < GROUPS * SOUNDED; i += COPY_THREADS) {
    const int group = i / SOUNDED, user = i % SOUNDED, subcarrier = group * GROUP_SIZE + user;
    const float2 heard = spectrum->bins[antenna][bin_of(subcarrier)];
    out->channel[group][antenna][user] = times(heard, conjugate(pilot[subcarrier]));
  }
  float noise = 0;
#pragma unroll 4
  for (int place = SUBCARRIERS + threadIdx.x; place < FFT_SIZE; place += COPY_THREADS)
    noise += power(spectrum->bins[antenna][bin_of(place)]);
  noise = sum_cta(noise, partial);
  if (threadIdx.x == 0) out->noise[antenna] = noise / max(FFT_SIZE - SUBCARRIERS, 1);
}
