// Each symbol's samples as floats for cuFFT, from the window of `samples.window_start`.
#include "slot.cuh"

constexpr int PREFIX = SAMPLES - FFT_SIZE, WINDOW_THREADS = pieces(WINDOW_ROWS * PREFIX_PIECES, WARP) * WARP;

// One CTA. A thread has one piece of one row's prefix.
extern "C" __global__ void __launch_bounds__(WINDOW_THREADS)
    find_window(const short2* __restrict__ samples, int rows, int* __restrict__ start) {
  __shared__ float apart[WINDOW_ROWS][PREFIX_PIECES], sums[PREFIX_PIECES];
  constexpr int PIECE = PREFIX / PREFIX_PIECES;
  const int count = min(rows, WINDOW_ROWS), row = threadIdx.x / PREFIX_PIECES, piece = threadIdx.x % PREFIX_PIECES;
  if (row < count) {
    const short2* const own = samples + row * rows / count * SAMPLES + piece * PIECE;
    float total = 2 * PIECE;
    for (int i = 0; i < PIECE; ++i)
      total += power({float(own[i].x - own[i + FFT_SIZE].x), float(own[i].y - own[i + FFT_SIZE].y)});
    apart[row][piece] = total;
  }
  __syncthreads();
  if (row == 0) {
    float sum = 0;
    for (int other = 0; other < count; ++other) {
      float whole = 0;
      for (float each : apart[other]) whole += each;
      sum += apart[other][piece] / whole;
    }
    sums[piece] = sum;
  }
  __syncthreads();
  if (threadIdx.x) return;
  float least = sums[0], weights = 0, middle = 0;
  for (float each : sums) least = fminf(least, each);
  for (int i = 0; i < PREFIX_PIECES; ++i) {
    const float ratio = least / sums[i], weight = ratio * ratio * ratio * ratio;
    weights += weight, middle += weight * (i + 0.5f);
  }
  *start = int(middle / weights * PIECE + 0.25f);
}

// Grid: (stretch of the body, antenna, symbol). A grid has no prefix, and no `start`.
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    convert_windows(const short2* __restrict__ samples, const int* __restrict__ start, Spectrum* __restrict__ out) {
  const short2* const body = samples + (blockIdx.z * ANTENNAS + blockIdx.y) * SAMPLES + PREFIX;
  const int wraps_from = IS_GRID ? FFT_SIZE : FFT_SIZE - PREFIX + *start;
#pragma unroll
  for (int n = 0; n < COPY_EACH; ++n) {
    const int place = blockIdx.x * COPY_STRETCH + n * COPY_THREADS + threadIdx.x;
    if (place >= FFT_SIZE) return;
    const short2 sample = body[place < wraps_from ? place : place - FFT_SIZE];
    out[blockIdx.z].bins[blockIdx.y][place] = {sample.x / FULL_SCALE, sample.y / FULL_SCALE};
  }
}
