// The channel estimate on its way from interpolate.cu, in an instruction's scratch.
#pragma once
#include "slot.cuh"

constexpr int CHUNKS = pieces(ANTENNAS, CHUNK);

// One for each tile. Only the occasions and layers that the tile has are set.
struct TileChannel {
  float2 values[OCCASIONS][ANTENNAS][LAYERS][TILE];
  alignas(32) float quiet[OCCASIONS][CHUNKS];  // powers that add up to the noise

  __device__ float2 during(const Span& span, int occasions, int antenna, int layer, int lane) const {
    float2 sum = {0, 0};
#pragma unroll
    for (int occasion = 0; occasion < OCCASIONS; ++occasion) {
      if (occasion >= occasions) break;
      const float2 value = values[occasion][antenna][layer][lane];
      sum.x += span.weights[occasion] * value.x, sum.y += span.weights[occasion] * value.y;
    }
    return sum;
  }
};
