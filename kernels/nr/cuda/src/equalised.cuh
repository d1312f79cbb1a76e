// A part of Equalise. Only symbols with data or PT-RS are set, and only users with PRBs in it.
#pragma once
#include "sounding.cuh"

struct Equalised {
  float2 points[UP_ROWS][SYMBOLS][WIDTH];
  float variance[UP_ROWS][SYMBOLS][WIDTH];
  Motion motions[UP_USERS];
};
