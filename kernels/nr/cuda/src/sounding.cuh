// What the DM-RS shows in one part of the carrier, on its way through an instruction's scratch.
// The steps are those of estimation.py.
#pragma once
#include "slot.cuh"

constexpr int SUBBANDS = WIDTH / SUBBAND;

struct Port {
  float shape[DELAY_BINS], snr, delay, middle;
  int nodes;
};

// R^-1 = diag(scale) - the sum of u u' over the directions.
struct Noise {
  float2 directions[MOST_INTERFERERS][ANTENNAS];
  float scale[ANTENNAS];
  int count;
};

struct Motion {
  float turn, fading, signal, noise, delay;
};

struct Sounding {
  float2 pilots[PILOT_ROWS][ANTENNAS][WIDTH + 2 * MARGIN];  // despread
  float2 cleaned[PILOT_ROWS][ANTENNAS][WIDTH + 2 * MARGIN];  // the same without interferers
  float2 residual[PILOT_ROWS][ANTENNAS][WIDTH];
  float2 rest[SUBBANDS][ANTENNAS][PILOT_ROWS * SUBBAND];  // of the fit of the noise
  float2 channels[OCCASIONS][ANTENNAS][UP_ROWS][WIDTH];
  Noise noise[SUBBANDS];
  float heard[MOST_DMRS][WIDTH], samples[MOST_DMRS][WIDTH];  // of noise, before and in the residual
  float passed[PIECES][2], unexplained[MOST_DMRS];
  Port ports[PAIRS][2];
  Motion motions[UP_USERS];
  int is_due[PAIRS], leaks;  // a pair is due if its filters are to be made in this pass
};

// One part's entries of the control input.
struct Part {
  const char* tables;
  const Control* control;
  int number, first, stop;

  __device__ Part(const char* tables, const Control* control, int number)
      : tables(tables), control(control), number(number), first(part_start(tables, number)),
        stop(part_start(tables, number + 1)) {}
  __device__ int pairs() const { return control->pair_starts[number + 1] - control->pair_starts[number]; }
  __device__ const Pair& pair(int index) const { return control->pairs[control->pair_starts[number] + index]; }
  __device__ const Band* band(int subcarrier) const {
    return band_with(control->bands, control->band_starts + number, subcarrier);
  }
};

// A pair's share of one subband.
struct Piece {
  int number, start, first, stop;

  __device__ Piece(const Pair& pair, int index)
      : number(pair.first_piece + index), start((pair.own_first / SUBBAND + index) * SUBBAND),
        first(max(start, pair.own_first)), stop(min(start + SUBBAND, pair.own_stop)) {}
  // Its place in `tables.bases`, in nodes.
  __device__ int basis(int nodes) const {
    constexpr int PRBS = SUBBAND / PRB;
    return (((nodes / NODE_STEP - 1) * PRBS + (first - start) / PRB) * PRBS + (stop - start) / PRB - 1) * MOST_NODES;
  }
};

__device__ inline int pieces_of(const Pair& pair) { return pieces(pair.own_stop, SUBBAND) - pair.own_first / SUBBAND; }
__device__ inline int pair_pitch(const User& user) { return 2 * user.dmrs_type + 2; }
__device__ inline float pilot_gain(const User& user) { return user.pilot_size * user.pilot_size * user.dmrs_length; }
__device__ inline float time_of(const User& user, int occasion) {
  return user.dmrs_symbols[occasion] + 0.5f * (user.dmrs_length - 1);
}

// Subcarriers from a CDM group's first pilot.
__device__ inline int pilot_offset(const User& user, int pilot) {
  return pilot / 2 * pair_pitch(user) + pilot % 2 * (3 - user.dmrs_type);
}

// One thread's share of `estimation.Sums`, of which `cross` has the upper triangle.
struct Sums {
  float2 cross[OCCASIONS][OCCASIONS] = {};
  float noise = 0;

  __device__ __forceinline__ void add(const float2 (&h)[OCCASIONS], float weight) {
#pragma unroll
    for (int i = 0; i < OCCASIONS; ++i)
#pragma unroll
      for (int j = i; j < OCCASIONS; ++j) add_product(cross[i][j], scaled(conjugate(h[i]), weight), h[j]);
  }

  // The CTA's threads share the port's nodes.
  __device__ __forceinline__ void add(const Part& part, const Sounding& in, int index, int side) {
    const Pair& pair = part.pair(index);
    const User& user = part.control->up[pair.user];
    const int nodes = in.ports[index][side].nodes;
#pragma unroll 1
    for (int n = threadIdx.x; n < pieces_of(pair) * nodes; n += blockDim.x) {
      const Piece piece(pair, n / nodes);
      const Noise& white = in.noise[(piece.start - part.first) / SUBBAND];
      const int place = piece.start - part.first + at<int>(part.tables, NODES_TABLE)[piece.basis(nodes) + n % nodes];
      const float share = float(piece.stop - piece.first) / nodes;
      noise += share * in.passed[piece.number][side] / pilot_gain(user);
#pragma unroll 1
      for (int direction = -1; direction < white.count; ++direction) {
        float2 along[OCCASIONS] = {};
#pragma unroll 1
        for (int antenna = 0; antenna < ANTENNAS; ++antenna) {
          float2 h[OCCASIONS] = {};
#pragma unroll
          for (int i = 0; i < OCCASIONS; ++i) {
            if (i < user.occasions) h[i] = in.channels[i][antenna][pair.rows[side]][place];
            if (direction >= 0) add_product(along[i], conjugate(white.directions[direction][antenna]), h[i]);
          }
          if (direction < 0) add(h, share * white.scale[antenna] / ANTENNAS);
        }
        add(along, -share / ANTENNAS);
      }
    }
  }

  __device__ __forceinline__ float diagonal() const {
    float sum = 0;
#pragma unroll
    for (int i = 0; i < OCCASIONS; ++i) sum += cross[i][i].x;
    return sum;
  }
};
