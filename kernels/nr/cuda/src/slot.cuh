// What all of an NR slot's kernels share. The structs of the tables come from records.py.
#pragma once
#include "spectrum.cuh"

struct Versions {
  unsigned char rv, new_data, downlink_rv, spare;
};

struct Control {
  unsigned slot;
  Versions users[USERS];

  // Within the tables, whatever the input says.
  __device__ int own_slot() const { return slot % SLOTS; }
};

// A record's offsets count bytes from the start of the tables, of an operand or of the scratch.
template <class T>
__device__ inline const T* at(const char* start, int offset) {
  return reinterpret_cast<const T*>(start + offset);
}

template <class T>
__device__ inline T* at(char* start, int offset) {
  return reinterpret_cast<T*>(start + offset);
}

// QPSK without its size.
struct alignas(2) Signs {
  signed char re, im;
  __device__ float2 value() const { return {float(re), float(im)}; }
};

// The sender's phase in a symbol.
__device__ inline float2 turn_of(const char* tables, const Control* control, int symbol) {
  return at<float2>(tables, TURNS_TABLE)[control->own_slot() * SYMBOLS + symbol];
}

// A place in an operand that is cut by frequency: the part, and an index into its array.
__device__ inline int part_of(int address) { return address >> PART_SHIFT; }
__device__ inline int index_of(int address) { return address & (1 << PART_SHIFT) - 1; }

using Spectra = const Spectrum* const[SYMBOLS];
