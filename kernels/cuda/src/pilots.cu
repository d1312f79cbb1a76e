// A downlink symbol that holds only the users' pilots.
#include "operands.cuh"

// Grid: (stretch of subcarriers, user, symbol).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    modulate_pilots(const UserPilots* __restrict__ pilots, Points* __restrict__ out) {
  const int user = blockIdx.y, subcarrier = blockIdx.x * COPY_THREADS + threadIdx.x;
  if (subcarrier >= SUBCARRIERS) return;
  nth(out, blockIdx.z)->points[user][subcarrier] = pilots->at(user, subcarrier);
}
