// How operands lie in memory. layouts.py has the same fields, and the module checks the sizes.
#pragma once
#include "spectrum.cuh"

constexpr float ROUNDING_NOISE = FFT_SIZE / (6 * FULL_SCALE * FULL_SCALE);  // to int16

struct Estimate {
  alignas(32) float2 channel[GROUPS][ANTENNAS][SOUNDED];
  alignas(32) float2 spare[SPARE ? GROUPS : 1][SPARE ? SPARE : 1][ANTENNAS];  // the last places
  alignas(32) float2 guard[GUARD_SETS ? GUARD_SETS : 1][PROBES][ANTENNAS];
  alignas(32) float noises[ANTENNAS];
  alignas(32) float error_share;
  alignas(32) float has_leak;
  alignas(32) float leak_error;

  __device__ void put(int group, int antenna, int place, float2 value) {
    if (place < SOUNDED) channel[group][antenna][place] = value;
    if (place >= GROUP_SIZE - SPARE) spare[group][place - (GROUP_SIZE - SPARE)][antenna] = value;
  }
};

// A ZF part is an array of these, and so is a batch of parts.
struct alignas(64) GroupWeights {
  alignas(32) float2 matrix[ANTENNAS][USERS];  // the transpose of W
  alignas(32) float variance[USERS];
  // The group's share of the first SUMMED rows. Only a part's first group has the others.
  alignas(32) float sounding[SOUNDED_ROWS][USERS];
  alignas(32) int singular;
  alignas(32) int peak;  // the bits of the largest |W|^2, which order as the float does
};

// The start of an uplink record.
struct Summary {
  float decision_error[USERS];
  float noise[USERS];
  float power[USERS];
  float tracking[TRACKING_ROWS][USERS];
  float sounding[SOUNDED_ROWS][USERS];
  int singular_groups;
};

struct Demodulated {
  alignas(32) signed char llr[USERS][SOFT_PITCH];
  alignas(32) Summary summary;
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

__device__ inline unsigned part_of(unsigned group) { return ((group + 1) * ZF_PARTS - 1) / GROUPS; }

__device__ inline const GroupWeights& weights_of(Parts& parts, unsigned group) {
  const unsigned part = part_of(group);
  return pick(parts, part)[group - GROUPS * part / ZF_PARTS];
}

// The whole warp must call it.
__device__ inline int count_singular(Parts& parts) {
  float count = 0;
  for (int group = threadIdx.x % WARP; group < GROUPS; group += WARP)
    count += weights_of(parts, group).singular;
  return static_cast<int>(sum_lanes(count));
}
