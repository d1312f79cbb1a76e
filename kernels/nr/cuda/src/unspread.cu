// `unspread` of spreading.py. Its length is known only at run time, so each pass of the inverse DFT
// takes the next factor.
#include "heard.cuh"

__device__ inline int radix_of(int rest) { return rest % 4 == 0 ? 4 : rest % 2 == 0 ? 2 : rest % 3 == 0 ? 3 : 5; }

// Grid: (user of the part, symbol).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    unspread(const char* __restrict__ tables, const Control* __restrict__ control, int part, Demapping* scratch,
             PART_PARAMETERS) {
  __shared__ Cta<COPY_THREADS> cta;
  const int number = control->up_starts[part] + blockIdx.x, symbol = blockIdx.y;
  if (number >= control->up_starts[part + 1]) return;
  const User& user = control->up[number];
  if (!user.is_spread || !user.data_masks[symbol]) return;
  const Heard heard = {tables, {PART_ARGUMENTS}};
  const auto buffer = [&](int side) { return scratch->unspread[side][user.rows[0]][symbol] + user.first; };
  const int size = user.width;
  int side = 0;  // such that the last pass writes buffer 0
  for (int rest = size; rest > 1; rest /= radix_of(rest)) side ^= 1;
  float2 sums = {0, 0};
#pragma unroll 1
  for (int n = threadIdx.x; n < size; n += COPY_THREADS) {
    const auto [value, variance] = heard.point(user.rows[0], symbol, user.first + n);
    const float weight = 1 / (1 + variance);
    buffer(side)[n] = scaled(value, weight), sums = plus(sums, {weight, weight * variance});
  }
  sums = cta.sum(sums);
  if (threadIdx.x == 0) scratch->variance[number][symbol] = sums.y / sums.x;
  // Before a pass, element [k][i] is bin k of the transform of inputs i, i + rest, i + 2 rest...
  for (int rest = size; rest > 1; side ^= 1) {
    const int radix = radix_of(rest), bins = size / rest;
    rest /= radix;
#pragma unroll 1
    for (int n = threadIdx.x; n < size; n += COPY_THREADS) {
      const int bin = n / rest;
      const float2* const source = buffer(side) + bin % bins * radix * rest + n % rest;
      const float2 turn = turned(float(bin) / (bins * radix));
      float2 sum = source[(radix - 1) * rest];
#pragma unroll 1
      for (int term = radix - 2; term >= 0; --term) sum = plus(times(sum, turn), source[term * rest]);
      if (rest == 1) sum = scaled(user.bits == 1 && n % 2 ? float2{sum.y, -sum.x} : sum, sqrtf(size) / sums.x);
      buffer(side ^ 1)[n] = sum;
    }
    __syncthreads();
  }
}
