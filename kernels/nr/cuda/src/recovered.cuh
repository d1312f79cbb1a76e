// Rate recovery, as a sum for each bit of a circular buffer.
#pragma once
#include "transport.cuh"

// The sum of all that this slot sent of one bit of a buffer.
__device__ inline int recovered(const User& user, const signed char* planes, int block, int place) {
  if (is_filler(user, place)) return 0;
  const PointRun run = points_of(user, block);
  const signed char* const own = planes + user.at.llrs + run.first;
  const int lap = lap_of(user), sendable = place < user.first_filler ? place : place - user.fillers;
  int sum = 0;
  for (int bit = (sendable - user.buffer_starts[user.rv] + lap) % lap; bit < run.count * user.bits; bit += lap)
    sum += own[bit / run.count * user.plane_pitch + bit % run.count];
  return sum;
}
