// G^-1 for G = H' R^-1 H + D on each subcarrier of a PRB, with D a diagonal loading.
//
// A thread has one subcarrier and one column of the system [G | H' R^-1 y], in registers. The first
// LAYERS columns are those of G. H passes through shared memory, a chunk of antennas at a time.
#pragma once
#include "layers.cuh"

constexpr int COLUMNS = LAYERS + SYMBOLS;

struct Solver {
  struct Shared {
    float2 chunk[CHUNK][LAYERS][PRB];
    float2 pivot_column[2][LAYERS][PRB];  // the next is written while the last is read
    Mix mixes[LAYERS];
  };
  static_assert(MOST_INTERFERERS <= CHUNK, "the chunk also takes H along each direction");

  Shared& shared;
  const int layers, lane = threadIdx.x % PRB, column = threadIdx.x / PRB;
  float2 rows[LAYERS] = {};
  float loading = 0;  // of this column's layer

  // visit(antenna, its layers) for every antenna, from channel(antenna, layer). All threads must call it.
  template <class Channel, class Visit>
  __device__ __forceinline__ void each_antenna(Channel channel, Visit visit) const {
#pragma unroll 1
    for (int first = 0; first < ANTENNAS; first += CHUNK) {
      const int count = min(CHUNK, ANTENNAS - first);
      for (int i = column; i < count * layers; i += COLUMNS)
        shared.chunk[i / layers][i % layers][lane] = channel(first + i / layers, i % layers);
      __syncthreads();
#pragma unroll 1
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

  // `heard(antenna)` is y for the columns past those of G. Without a `noise`, R is the identity.
  template <class Channel, class Heard>
  __device__ __forceinline__ void solve(const Noise* noise, float least, Channel channel, Heard heard) {
    const int interferers = noise ? noise->count : 0;
    float2 along[MOST_INTERFERERS] = {};
    const auto each_interferer = [&](auto visit) {
#pragma unroll
      for (int n = 0; n < MOST_INTERFERERS; ++n)
        if (n < interferers) visit(n);
    };
    each_antenna(channel, [&](int antenna, const float2(&h)[LAYERS][PRB]) {
      const float2 own = column < layers ? h[column][lane] : heard(antenna);
      const float2 weighed = noise ? scaled(own, noise->scale[antenna]) : own;
      each_layer([&](int layer) { add_product(rows[layer], conjugate(h[layer][lane]), weighed); });
      each_interferer([&](int n) { add_product(along[n], conjugate(noise->directions[n][antenna]), own); });
    });
    if (column < layers) each_interferer([&](int n) { shared.chunk[n][column][lane] = along[n]; });
    __syncthreads();
    each_interferer([&](int n) {
      each_layer([&](int layer) { add_product(rows[layer], conjugate(shared.chunk[n][layer][lane]), scaled(along[n], -1)); });
    });
    loading = fmaxf(diagonal() * LEAST_LOADING, least);
    // Gauss-Jordan in place, which a Gram matrix allows without swaps.
    each_layer([&](int pivot) {
      float2(&published)[LAYERS][PRB] = shared.pivot_column[pivot % 2];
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
