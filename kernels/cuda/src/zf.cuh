// What the kernels of ZF pass along. With G = H'H and a diagonal loading D, the weights
// before scaling are W = (G + D)^-1 H'. D is zero for ZF and the noise for MMSE; MRC has W = H'.
#pragma once
#include "operands.cuh"

constexpr int BLOCKS = pieces(USERS, INVERT_SIDE);

// The survey's results, at the start of the scratch.
struct alignas(64) Findings {
  alignas(32) float scales[ANTENNAS];
  alignas(32) float level[USERS];
  alignas(32) float2 lag[USERS];
  alignas(32) float far_lag[USERS];
  alignas(32) float2 energies[GUARD_SETS + SURVEYED_GROUPS];
  alignas(32) float noise;
  alignas(32) bool is_scaled;
};

struct alignas(64) GroupSystem {
  alignas(32) float2 matrix[BLOCKS * INVERT_SIDE][BLOCKS * INVERT_SIDE];  // G, then (G + D)^-1
  alignas(32) float unbias[USERS];  // makes diag(W H) = 1; zero for a user who is left out
  alignas(32) float2 twice_whitened[ANTENNAS][USERS];
  alignas(32) float2 probes[PROBES][ANTENNAS];  // the whitening's steps
  alignas(32) bool is_served[USERS];
  alignas(32) bool is_whitened;
  alignas(32) float noise;
  alignas(32) float estimates;  // the error power of all the users' estimates, over the noise
  alignas(32) float leak_error;
};
