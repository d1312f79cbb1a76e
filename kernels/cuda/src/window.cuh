// The receive window of one antenna's samples, as floats for cuFFT.
#pragma once
#include "spectrum.cuh"

// Two samples at a time where every window starts and ends on such a pair.
constexpr int SAMPLE_RUN = (SAMPLES | WINDOW_START | FFT_SIZE) % 2 ? 1 : 2;

template <class Part>
struct alignas(2 * SAMPLE_RUN * sizeof(Part)) SampleRun {
  Part parts[2 * SAMPLE_RUN];

  __device__ SampleRun<float> converted() const {
    SampleRun<float> run;
#pragma unroll
    for (int i = 0; i < 2 * SAMPLE_RUN; ++i)
      run.parts[i] = parts[i] * (1.0f / (1 << (8 * sizeof(Part) - 1)));
    return run;
  }
};

// Converts this CTA's stretch of the window. `Run` is a SampleRun, or another type with
// `converted`.
template <class Run>
__device__ inline void convert_stretch(const Run* samples, int row, float2 (&bins)[FFT_SIZE]) {
#pragma unroll
  for (int n = 0; n < COPY_EACH / SAMPLE_RUN; ++n) {
    const int place = blockIdx.x * COPY_STRETCH + (n * COPY_THREADS + threadIdx.x) * SAMPLE_RUN;
    if (FFT_SIZE % COPY_STRETCH != 0 && place >= FFT_SIZE) return;
    const Run run = samples[(row * SAMPLES + WINDOW_START + place) / SAMPLE_RUN];
    reinterpret_cast<SampleRun<float>&>(bins[place]) = run.converted();
  }
}
