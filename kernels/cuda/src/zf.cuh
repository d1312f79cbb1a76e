// What the three kernels of ZF pass along. With G = H'H and a diagonal loading D, the weights
// before scaling are W = (G + D)^-1 H'. D is zero for ZF and the noise for MMSE; MRC has W = H'.
#pragma once
#include "operands.cuh"

constexpr int BLOCKS = pieces(USERS, INVERT_SIDE);

struct alignas(64) GroupSystem {
  alignas(32) float2 matrix[BLOCKS * INVERT_SIDE][BLOCKS * INVERT_SIDE];  // G, then (G + D)^-1
  alignas(32) float unbias[USERS];  // makes diag(W H) = 1; zero for a user who is left out
};
