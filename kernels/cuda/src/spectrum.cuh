// One symbol as cuFFT takes and leaves it.
#pragma once
#include "arithmetic.cuh"

constexpr float FULL_SCALE = 32768;

struct Spectrum {
  float2 bins[ANTENNAS][FFT_SIZE];
};

// The FFT bin at a place counted from the first subcarrier. The unused bins follow the used ones.
__device__ inline int bin_of(int place) {
  const int bin = FIRST_BIN + place;
  return bin < FFT_SIZE ? bin : bin - FFT_SIZE;
}
