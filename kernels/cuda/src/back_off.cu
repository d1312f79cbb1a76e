// Scales a precoded symbol as `mimo.backoff` does, in the cells that could clip.
#include "operands.cuh"

// Each antenna's RMS plus its spare points' pulse, both times the FFT's size. Grid: (antenna).
extern "C" __global__ void __launch_bounds__(WARP)
    measure_antennas(float* __restrict__ levels, PART_PARAMETERS) {
  Parts parts = {PART_ARGUMENTS};
  float spread = 0, pulse = 0;
  for (int group = FIRST_AT_RISK; group < GROUPS; ++group) {
    const GroupWeights& weights = weights_of(parts, group);
    const float peak = __int_as_float(weights.peak), gain = peak > 0 ? 1 / sqrtf(peak) : 0;
    float2 sum = {0, 0};
    for (int user = threadIdx.x; user < USERS; user += WARP) {
      const float2 weight = scaled(weights.matrix[blockIdx.x][user], gain);
      spread += power(weight), sum.x += weight.x, sum.y += weight.y;
    }
    if (const int spares = min((group + 1) * GROUP_SIZE - FIRST_SPARE, GROUP_SIZE); spares > 0)
      pulse += spares * SPARE_WEIGHT * sqrtf(power({sum_lanes(sum.x), sum_lanes(sum.y)}));
  }
  spread = sum_lanes(spread) * GROUP_SIZE;
  if (threadIdx.x == 0) levels[blockIdx.x] = sqrtf(spread) + pulse;
}

// Grid: (antenna, symbol).
extern "C" __global__ void __launch_bounds__(WARP)
    back_off(const float* __restrict__ levels, Precoded* __restrict__ out) {
  out = nth(out, blockIdx.y);
  float loudest = LOUDEST_LEVEL;
  for (int antenna = threadIdx.x; antenna < ANTENNAS; antenna += WARP)
    loudest = fmaxf(loudest, levels[antenna]);
  loudest = combine_lanes(loudest, [](float a, float b) { return fmaxf(a, b); });
  if (loudest == LOUDEST_LEVEL) return;
  const float gain = LOUDEST_LEVEL / loudest;
  for (int subcarrier = threadIdx.x; subcarrier < SUBCARRIERS; subcarrier += WARP)
    out->grid[blockIdx.x][subcarrier] = scaled(out->grid[blockIdx.x][subcarrier], gain);
}
