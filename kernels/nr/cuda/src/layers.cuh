// A band's channels at one time, by the filter of doppler.py.
#pragma once
#include "sounding.cuh"

constexpr float IN_THE_MIDDLE = -1;  // as a time: that of the DM-RS, with the phase that it has there

// One layer's weights for the DM-RS occasions, which give its channel at one time.
struct Mix {
  float2 weights[OCCASIONS];
  float error, turn;
  int row, occasions;

  __device__ void design(const Part& part, const Sounding& in, int source, float symbol) {
    const Pair& pair = part.pair(source / 2);
    const User& user = part.control->up[pair.users[source % 2]];
    const Motion& motion = in.motions[pair.users[source % 2]];
    row = pair.rows[source % 2], occasions = user.occasions, turn = motion.turn;
    float middle = 0;
    for (int i = 0; i < user.occasions; ++i) middle += time_of(user, i) / user.occasions;
    const float now = symbol < 0 ? middle : symbol, ratio = motion.noise / motion.signal;
    const auto correlation = [&](int i, float time) {
      const float apart = time_of(user, i) - time;
      return i < user.occasions ? exponential(-motion.fading * apart * apart) : 0;
    };
    float system[OCCASIONS][OCCASIONS + 1], solved[OCCASIONS];
#pragma unroll
    for (int i = 0; i < OCCASIONS; ++i) {
#pragma unroll
      for (int j = 0; j < OCCASIONS; ++j) system[i][j] = j < user.occasions ? correlation(i, time_of(user, j)) : 0;
      system[i][i] += fmaxf(ratio, LEAST_RATIO), system[i][OCCASIONS] = correlation(i, now);
    }
#pragma unroll
    for (int pivot = 0; pivot < OCCASIONS; ++pivot)
#pragma unroll
      for (int i = 0; i < OCCASIONS; ++i) {
        const float factor = i == pivot ? 0 : system[i][pivot] / system[pivot][pivot];
#pragma unroll
        for (int j = pivot + 1; j <= OCCASIONS; ++j) system[i][j] -= factor * system[pivot][j];
      }
    float missed = 1, squares = 0;
#pragma unroll
    for (int i = 0; i < OCCASIONS; ++i) {
      solved[i] = system[i][OCCASIONS] / system[i][i];
      missed += solved[i] * (solved[i] - 2 * correlation(i, now)), squares += solved[i] * solved[i];
#pragma unroll
      for (int j = 0; j < i; ++j) missed += 2 * solved[i] * solved[j] * correlation(i, time_of(user, j));
      weights[i] = scaled(rotated(-motion.turn * (time_of(user, i) - (symbol < 0 ? middle : 0))), (1 + ratio) * solved[i]);
    }
    error = (1 + ratio) * (1 + ratio) * (motion.signal * fmaxf(missed, 0) + motion.noise * squares);
  }

  __device__ float2 channel(const Sounding& in, int antenna, int place) const {
    float2 sum = {0, 0};
#pragma unroll
    for (int i = 0; i < OCCASIONS; ++i)
      if (i < occasions) add_product(sum, weights[i], in.channels[i][antenna][row][place]);
    return sum;
  }
};
