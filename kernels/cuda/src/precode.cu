// The users' points to the antennas', by the transpose of W over its largest magnitude.
// `gains` is the calibration, as [subcarrier][antenna], if the cell has one.
#include "operands.cuh"
#include "product.cuh"

extern "C" __global__ void __launch_bounds__(PrecodeTile::THREADS)
    precode_points(const Points* __restrict__ in, Precoded* __restrict__ out,
                   const float2* __restrict__ gains, PART_PARAMETERS) {
  using Precoder = Product<PrecodeTile, Along::DEPTH>;
  __shared__ Precoder::Shared shared;
  in = nth(in, Precoder::symbol()), out = nth(out, Precoder::symbol());
  Parts parts = {PART_ARGUMENTS};
  const GroupWeights& weights = weights_of(parts, blockIdx.x);
  const int first = blockIdx.x * GROUP_SIZE;
  Precoder product;
  product.multiply(
      shared, [&](int user, int antenna) { return weights.matrix[antenna][user]; },
      [&](int user, int column) { return in->points[user][first + column]; });
  const float peak = __int_as_float(weights.peak), scale = peak > 0 ? 1 / sqrtf(peak) : 0;
  product.store([&](int antenna) { return out->grid[antenna] + first; },
                [&](int antenna, int column, float2 sum) {
                  if (CALIBRATES) sum = times(sum, gains[(first + column) * ANTENNAS + antenna]);
                  return scaled(sum, scale);
                });
  if (blockIdx.x + Precoder::column_tile() + blockIdx.z == 0 && threadIdx.x < WARP) {
    const int singular = count_singular(parts);
    if (threadIdx.x == 0) out->singular_groups = singular;
  }
}
