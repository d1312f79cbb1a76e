// Either side of the inverse FFT: subcarriers to bins, and its output to a symbol's samples.
#include "operands.cuh"
#include "samples.cuh"

struct DownlinkRecord {
  short2 samples[ANTENNAS][SAMPLES];
  int singular_groups;
};

// Grid: (stretch of bins, antenna, symbol).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    place_subcarriers(const Precoded* __restrict__ in, Spectrum* __restrict__ out) {
  const int antenna = blockIdx.y;
  in = nth(in, blockIdx.z), out = nth(out, blockIdx.z);
#pragma unroll
  for (int n = 0; n < COPY_EACH; ++n) {
    const int place = blockIdx.x * COPY_STRETCH + n * COPY_THREADS + threadIdx.x;
    if (FFT_SIZE % COPY_STRETCH != 0 && place >= FFT_SIZE) return;
    out->bins[antenna][bin_of(place)] =
        place < SUBCARRIERS ? in->grid[antenna][place] : float2{0, 0};
  }
}

// Grid: (stretch of samples, antenna, symbol).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    form_samples(const Precoded* __restrict__ in, const Spectrum* __restrict__ body,
                 DownlinkRecord* __restrict__ out) {
  const int antenna = blockIdx.y;
  in = nth(in, blockIdx.z), body = nth(body, blockIdx.z), out = nth(out, blockIdx.z);
  if (blockIdx.x + antenna + threadIdx.x == 0) out->singular_groups = in->singular_groups;
  form_stretch(body->bins[antenna], out->samples[antenna]);
}
