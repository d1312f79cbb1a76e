// From the inverse FFT's output to one antenna's samples in a symbol.
#pragma once
#include "spectrum.cuh"

__device__ inline short quantise(float unscaled) {
  return max(-32768, min(__float2int_rn(unscaled * (FULL_SCALE / FFT_SIZE)), 32767));
}

// This CTA's stretch of: zeros, the cyclic prefix, the body, zeros.
__device__ inline void form_stretch(const float2 (&body)[FFT_SIZE], short2 (&samples)[SAMPLES]) {
#pragma unroll
  for (int n = 0; n < COPY_EACH; ++n) {
    const int sample = blockIdx.x * COPY_STRETCH + n * COPY_THREADS + threadIdx.x;
    if (SAMPLES % COPY_STRETCH != 0 && sample >= SAMPLES) return;
    const int time = sample - ZERO_PREFIX - CYCLIC_PREFIX;
    float2 value = {0, 0};
    if (time >= -CYCLIC_PREFIX && time < FFT_SIZE) value = body[time < 0 ? time + FFT_SIZE : time];
    samples[sample] = {quantise(value.x), quantise(value.y)};
  }
}
