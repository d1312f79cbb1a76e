// The receive window of each antenna's samples, as floats for cuFFT.
#include "spectrum.cuh"

// Two samples at a time where every window starts and ends on such a pair.
constexpr int SAMPLE_RUN = (SAMPLES | WINDOW_START | FFT_SIZE) % 2 ? 1 : 2;

template <class Part>
struct alignas(2 * SAMPLE_RUN * sizeof(Part)) SampleRun {
  Part parts[2 * SAMPLE_RUN];
};

// Grid: (stretch of the window, antenna, symbol).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    convert_samples(const SampleRun<IqPart>* __restrict__ samples, Spectrum* __restrict__ out) {
  constexpr float SCALE = 1.0f / (1 << (8 * sizeof(IqPart) - 1));
  const int antenna = blockIdx.y, row = blockIdx.z * ANTENNAS + antenna;
#pragma unroll
  for (int n = 0; n < COPY_EACH / SAMPLE_RUN; ++n) {
    const int place = blockIdx.x * COPY_STRETCH + (n * COPY_THREADS + threadIdx.x) * SAMPLE_RUN;
    if (FFT_SIZE % COPY_STRETCH != 0 && place >= FFT_SIZE) return;
    const SampleRun<IqPart> run = samples[(row * SAMPLES + WINDOW_START + place) / SAMPLE_RUN];
    SampleRun<float> converted;
#pragma unroll
    for (int i = 0; i < 2 * SAMPLE_RUN; ++i) converted.parts[i] = run.parts[i] * SCALE;
    reinterpret_cast<SampleRun<float>&>(out[blockIdx.z].bins[antenna][place]) = converted;
  }
}
