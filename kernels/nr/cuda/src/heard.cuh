// The parts of Equalise, as Demap reads them.
#pragma once
#include "equalised.cuh"

struct Point {
  float2 value;
  float variance;
};

struct Demapping {
  unsigned scrambler[UP_LLRS / 32];
  float2 turns[UP_USERS][SYMBOLS];
  // With transform precoding: each symbol's variance, and its points with room to transform them.
  float variance[UP_USERS][SYMBOLS];
  float2 unspread[2][UP_ROWS][SYMBOLS][MAY_SPREAD ? SUBCARRIERS : 1];
};

struct Heard {
  const char* tables;
  const Equalised* const parts[PARTS];

  __device__ __forceinline__ Point point(const Demapping* scratch, const User& user, int number, int row, int symbol,
                                         int subcarrier) const {
    if (MAY_SPREAD && user.is_spread) return {scratch->unspread[0][row][symbol][subcarrier], scratch->variance[number][symbol]};
    return point(row, symbol, subcarrier);
  }

  __device__ __forceinline__ Point point(int row, int symbol, int subcarrier) const {
    const int index = part_with(tables, subcarrier), place = subcarrier - part_start(tables, index);
    const Equalised& part = *pick(parts, index);
    return {part.points[row][symbol][place], part.variance[row][symbol][place]};
  }
};
