// A symbol's receive window, from samples in the format in which they arrived.
#include "window.cuh"

// A sender shows its format only by its first packet, long after the graphs were built.
struct Received {
  alignas(32) unsigned char bytes[ANTENNAS * SAMPLES * 4];  // narrower formats fill only the start
  alignas(32) int bits;
};

// Each sample is the 24-bit word I + 4096 Q, and spans a quarter of full scale.
struct alignas(SAMPLE_RUN) PackedRun {
  unsigned char bytes[3 * SAMPLE_RUN];

  __device__ SampleRun<float> converted() const {
    SampleRun<float> run;
#pragma unroll
    for (int i = 0; i < SAMPLE_RUN; ++i) {
      const unsigned word = bytes[3 * i] | bytes[3 * i + 1] << 8 | bytes[3 * i + 2] << 16;
      run.parts[2 * i] = (int(word << 20) >> 20) * (4 / FULL_SCALE);
      run.parts[2 * i + 1] = (int(word << 8) >> 20) * (4 / FULL_SCALE);
    }
    return run;
  }
};

// Grid: (stretch of the window, antenna, symbol).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    unpack_samples(const Received* __restrict__ symbols, Spectrum* __restrict__ spectra) {
  const Received& in = *nth(symbols, blockIdx.z);
  auto& bins = nth(spectra, blockIdx.z)->bins[blockIdx.y];
  if (in.bits == 8)
    convert_stretch(reinterpret_cast<const SampleRun<signed char>*>(in.bytes), blockIdx.y, bins);
  else if (in.bits == 12)
    convert_stretch(reinterpret_cast<const PackedRun*>(in.bytes), blockIdx.y, bins);
  else
    convert_stretch(reinterpret_cast<const SampleRun<short>*>(in.bytes), blockIdx.y, bins);
}
