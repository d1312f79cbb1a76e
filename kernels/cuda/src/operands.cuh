// How operands lie in memory. layouts.py has the same fields, and the module checks the sizes.
#pragma once
#include "spectrum.cuh"

struct Estimate {
  alignas(32) float2 channel[GROUPS][ANTENNAS][SOUNDED];
  alignas(32) float noise[ANTENNAS];
};

// A ZF part is an array of these, and so is a batch of parts.
struct alignas(64) GroupWeights {
  alignas(32) float2 matrix[ANTENNAS][USERS];  // the transpose of W
  alignas(32) float variance[USERS];
  alignas(32) int singular;
  alignas(32) int peak;  // the bits of the largest |W|^2, which order as the float does
};

struct Demodulated {
  alignas(32) signed char llr[USERS][SOFT_PITCH];
  alignas(32) float decision_error[USERS];
  alignas(32) float noise[USERS];
  alignas(32) float power[USERS];
  alignas(32) int singular_groups;
  alignas(32) float2 symbols[USERS][KEEP_SYMBOLS ? SUBCARRIERS : 1];
};

struct Points {
  alignas(32) float2 points[USERS][SUBCARRIERS];
};

struct Precoded {
  alignas(32) float2 grid[ANTENNAS][SUBCARRIERS];
  alignas(32) int singular_groups;
};

// Users twelve apart have the same pilot.
struct UserPilots {
  float2 rows[12][SUBCARRIERS];
  __device__ float2 at(int user, int subcarrier) const { return rows[user % 12][subcarrier]; }
};

using Estimates = const Estimate* const[PILOTS];
using Parts = const GroupWeights* const[ZF_PARTS];

__device__ inline float2 channel_of(Estimates& estimates, int group, int antenna, unsigned user) {
  return pick(estimates, user / GROUP_SIZE)->channel[group][antenna][user % GROUP_SIZE];
}

__device__ inline const GroupWeights& weights_of(Parts& parts, unsigned group) {
  const unsigned part = ((group + 1) * ZF_PARTS - 1) / GROUPS;
  return pick(parts, part)[group - GROUPS * part / ZF_PARTS];
}

// The whole warp must call it.
__device__ inline int count_singular(Parts& parts) {
  float count = 0;
  for (int group = threadIdx.x % WARP; group < GROUPS; group += WARP)
    count += weights_of(parts, group).singular;
  return static_cast<int>(sum_lanes(count));
}
