// W y for one tile of a group's users and subcarriers, read straight from cuFFT's output.
#pragma once
#include "operands.cuh"
#include "product.cuh"

using Equaliser = Product<EqualiseTile, Along::ROWS>;

constexpr int GROUP_TILES = Equaliser::COLUMN_TILES;

// Two sums over each user's subcarriers, tile by tile. A later kernel adds the tiles in order.
struct TileSums {
  alignas(32) float2 sums[USERS][GROUPS * GROUP_TILES];

  // Stores the sums of the r-th row of the thread's tile. The whole warp must call it.
  __device__ void put(int r, float2 own) {
    own = {sum_lanes<Equaliser::LANES>(own.x), sum_lanes<Equaliser::LANES>(own.y)};
    if (Equaliser::own_column() == 0 && Equaliser::has_row(r))
      sums[Equaliser::row(r)][blockIdx.x * GROUP_TILES + Equaliser::column_tile()] = own;
  }

  // A user's sums over all tiles. The CTA must be one warp.
  __device__ float2 total(int user) const {
    float2 own = {0, 0};
#pragma unroll 4
    for (int tile = threadIdx.x; tile < GROUPS * GROUP_TILES; tile += WARP) {
      const float2 sum = sums[user][tile];
      own = {own.x + sum.x, own.y + sum.y};
    }
    return {sum_lanes(own.x), sum_lanes(own.y)};
  }
};

__device__ inline int subcarrier_of(int column) { return blockIdx.x * GROUP_SIZE + column; }

__device__ inline Equaliser equalise(Equaliser::Shared& shared, const GroupWeights& weights,
                                     const Spectrum& spectrum) {
  Equaliser product;
  product.multiply(
      shared, [&](int antenna, int user) { return weights.matrix[antenna][user]; },
      [&](int antenna, int column) {
        return spectrum.bins[antenna][bin_of(subcarrier_of(column))];
      });
  return product;
}
