// Rate recovery, as a sum for each bit of a circular buffer.
#pragma once
#include "transport.cuh"

// The sum of all that this slot sent of one bit of a buffer.
__device__ inline int recovered(const Receiver& user, const Control* control, const char* demapped,
                                int block, int place) {
  const Coding& coding = user.coding;
  if (is_filler(coding, place)) return 0;
  const PointRun run = points_of(coding, block);
  const signed char* const planes = at<signed char>(demapped, user.planes) + run.first;
  const int lap = lap_of(coding), start = coding.starts[control->users[coding.user].rv % 4];
  const int sendable = place < coding.first_filler ? place : place - coding.fillers;
  int sum = 0;
  for (int bit = (sendable - start + lap) % lap; bit < run.count * coding.bits; bit += lap)
    sum += planes[bit / run.count * coding.points + bit % run.count];
  return sum;
}
