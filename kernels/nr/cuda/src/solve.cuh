// G^-1 for G = H'H + D on each subcarrier of a tile, with D a diagonal loading.
//
// A thread has one subcarrier and one column of the system [G | H'y], in registers. The first
// LAYERS columns are those of G. H passes through shared memory, a chunk of antennas at a time.
#pragma once
#include "channel.cuh"

template <int COLUMNS>
struct Solver {
  struct Shared {
    float2 chunk[CHUNK][LAYERS][TILE];
    float2 pivot_column[2][LAYERS][TILE];  // the next is written while the last is read
  };

  Shared& shared;
  const Tile& tile;
  const TileChannel& channel;
  const Span& span;
  const int lane = threadIdx.x % TILE, column = threadIdx.x / TILE, layers = tile.layers;
  float2 rows[LAYERS] = {};
  float loading = 0;  // of this column's layer

  // visit(antenna, its layers) for every antenna. All threads must call it.
  template <class Visit>
  __device__ __forceinline__ void each_antenna(Visit visit) const {
#pragma unroll 1
    for (int first = 0; first < ANTENNAS; first += CHUNK) {
      const int count = min(CHUNK, ANTENNAS - first);
      for (int i = column; i < count * layers; i += COLUMNS)
        shared.chunk[i / layers][i % layers][lane] =
            channel.during(span, tile.occasions, first + i / layers, i % layers, lane);
      __syncthreads();
      for (int n = 0; n < count; ++n) visit(first + n, shared.chunk[n]);
      __syncthreads();
    }
  }

  // visit(layer) with a constant index, which keeps `rows` in registers.
  template <class Visit>
  __device__ __forceinline__ void each_layer(Visit visit) const {
#pragma unroll
    for (int layer = 0; layer < LAYERS; ++layer)
      if (layer < layers) visit(layer);
  }

  __device__ __forceinline__ float diagonal() const {
    float own = 0;
    each_layer([&](int layer) {
      const float entry = rows[layer].x;  // read under the condition, it would be rows[column]
      own = layer == column ? entry : own;
    });
    return own;
  }

  // `heard(antenna)` is y for the columns past those of G.
  template <class Heard>
  __device__ __forceinline__ void solve(float noise, Heard heard) {
    each_antenna([&](int antenna, const float2(&h)[LAYERS][TILE]) {
      const float2 own = column < layers ? h[column][lane] : heard(antenna);
      each_layer([&](int layer) { add_product(rows[layer], conjugate(h[layer][lane]), own); });
    });
    loading = fmaxf(diagonal() * LEAST_LOADING, noise);
    // Gauss-Jordan in place, which a Gram matrix allows without swaps.
    each_layer([&](int pivot) {
      float2(&published)[LAYERS][TILE] = shared.pivot_column[pivot % 2];
      if (column == pivot) {
        rows[pivot].x = fmaxf(rows[pivot].x, 0) + loading;
        each_layer([&](int layer) {
          published[layer][lane] = rows[layer];
          rows[layer] = {float(layer == pivot), 0};
        });
      }
      __syncthreads();
      const float2 own = rows[pivot] = scaled(rows[pivot], 1 / published[pivot][lane].x);
      each_layer([&](int layer) {
        if (layer != pivot) add_product(rows[layer], published[layer][lane], scaled(own, -1));
      });
    });
  }
};
