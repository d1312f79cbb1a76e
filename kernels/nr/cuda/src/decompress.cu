// A grid in O-RAN's block floating point, as floats. A PRB is its exponent's byte and 24 mantissas.
#include "slot.cuh"

constexpr int PRB_BYTES = 1 + 3 * MANTISSA_BITS;

// Mantissas lie highest bit first, so one spans three bytes at most.
__device__ inline int mantissa(const unsigned char* prb, int index) {
  const int bit = index * MANTISSA_BITS;
  unsigned word = 0;
#pragma unroll
  for (int byte = 0; byte < 3; ++byte)
    word |= unsigned(prb[min(1 + bit / 8 + byte, PRB_BYTES - 1)]) << (24 - 8 * byte);
  return int(word << bit % 8) >> (32 - MANTISSA_BITS);
}

// Grid: (stretch of the subcarriers, antenna, symbol).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    decompress(const unsigned char* __restrict__ prbs, Spectrum* __restrict__ out) {
  const int row = blockIdx.z * ANTENNAS + blockIdx.y;
#pragma unroll
  for (int n = 0; n < COPY_EACH; ++n) {
    const int place = blockIdx.x * COPY_STRETCH + n * COPY_THREADS + threadIdx.x;
    if (place >= FFT_SIZE) return;
    const unsigned char* prb = prbs + (row * (FFT_SIZE / PRB) + place / PRB) * PRB_BYTES;
    const float scale = (1 << (prb[0] & 15)) / FULL_SCALE;
    const int first = 2 * (place % PRB);
    out[blockIdx.z].bins[blockIdx.y][place] = {mantissa(prb, first) * scale,
                                               mantissa(prb, first + 1) * scale};
  }
}
