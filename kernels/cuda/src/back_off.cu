// Scales a precoded symbol as `mimo.backoff` does, in the few cells that could clip.
#include "operands.cuh"

// Each antenna's power, summed over the subcarriers. Grid: (antenna).
extern "C" __global__ void __launch_bounds__(WARP)
    measure_antennas(float* __restrict__ levels, PART_PARAMETERS) {
  Parts parts = {PART_ARGUMENTS};
  float sum = 0;
  for (int i = threadIdx.x; i < GROUPS * USERS; i += WARP) {
    const GroupWeights& weights = weights_of(parts, i / USERS);
    const float peak = __int_as_float(weights.peak);
    if (peak > 0) sum += power(weights.matrix[blockIdx.x][i % USERS]) / peak;
  }
  sum = sum_lanes(sum);
  if (threadIdx.x == 0) levels[blockIdx.x] = sum * GROUP_SIZE;
}

// Grid: (antenna, symbol).
extern "C" __global__ void __launch_bounds__(WARP)
    back_off(const float* __restrict__ levels, Precoded* __restrict__ out) {
  out = nth(out, blockIdx.y);
  float loudest = LOUDEST_LEVEL;
  for (int antenna = threadIdx.x; antenna < ANTENNAS; antenna += WARP)
    loudest = fmaxf(loudest, levels[antenna]);
  loudest = combine_lanes(loudest, [](float a, float b) { return fmaxf(a, b); });
  const float gain = sqrtf(LOUDEST_LEVEL / loudest);
  for (int subcarrier = threadIdx.x; subcarrier < SUBCARRIERS; subcarrier += WARP)
    out->grid[blockIdx.x][subcarrier] = scaled(out->grid[blockIdx.x][subcarrier], gain);
}
