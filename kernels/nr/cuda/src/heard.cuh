// The parts of Equalise, as Demap reads them.
#pragma once
#include "equalised.cuh"

struct Point {
  float2 value;
  float variance;
};

struct Heard {
  const char* tables;
  const Equalised* const parts[PARTS];

  __device__ __forceinline__ Point point(int row, int symbol, int subcarrier) const {
    const int index = part_with(tables, subcarrier), place = subcarrier - part_start(tables, index);
    const Equalised& part = *pick(parts, index);
    return {part.points[row][symbol][place], part.variance[row][symbol][place]};
  }
};

struct Demapping {
  unsigned scrambler[UP_LLRS / 32];
  float2 turns[UP_USERS][SYMBOLS];
};
