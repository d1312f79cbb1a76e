// A part of Equalise, by each band's own layers. Only symbols with data or PT-RS are set.
#pragma once
#include "slot.cuh"

struct Equalised {
  float2 points[SYMBOLS * LAYERS * UPLINK_WIDTH];
  float variance[SYMBOLS * LAYERS * UPLINK_WIDTH];
};
