// A user's code blocks and their circular buffers. A `Coding` has the sizes of transport.py.
#pragma once
#include "qam.cuh"
#include "slot.cuh"

// A code block's points, among the user's. Bit b of its j-th point is its (b * count + j)-th bit.
struct PointRun {
  int first, count;
};

__device__ inline PointRun points_of(const Coding& coding, int block) {
  const int longer = max(block - coding.short_blocks, 0);
  return {block * coding.short_points + longer * coding.layers,
          coding.short_points + (block >= coding.short_blocks ? coding.layers : 0)};
}

__device__ inline int block_of(const Coding& coding, int point) {
  const int past = point - coding.short_blocks * coding.short_points;
  return past < 0 ? point / coding.short_points
                  : coding.short_blocks + past / (coding.short_points + coding.layers);
}

// The bits of the buffer that can be sent.
__device__ inline int lap_of(const Coding& coding) { return coding.buffer_bits - coding.fillers; }

__device__ inline bool is_filler(const Coding& coding, int place) {
  return place >= coding.first_filler && place < coding.first_filler + coding.fillers;
}

// Sums over a stretch of a user's points, or means over them all.
struct Quality {
  float error, noise, expected_error, power;
};

// The whole warp must call it, and all of it gets the result.
__device__ inline Quality mean_quality(const Receiver& user, const char* demapped) {
  const int count = user.coding.points;
  Quality sums = {0, 0, 0, 0};
  for (int i = threadIdx.x % WARP; i < pieces(count, COPY_STRETCH); i += WARP) {
    const Quality own = at<Quality>(demapped, user.quality)[i];
    sums.error += own.error, sums.noise += own.noise, sums.expected_error += own.expected_error;
    sums.power += own.power;
  }
  return {sum_lanes(sums.error) / count, sum_lanes(sums.noise) / count,
          sum_lanes(sums.expected_error) / count, sum_lanes(sums.power) / count};
}

// visit(Qam<bits>())
template <class Visit>
__device__ __forceinline__ void with_qam(int bits, Visit visit) {
  if (bits == 2) visit(Qam<2>());
  if (bits == 4) visit(Qam<4>());
  if (bits == 6) visit(Qam<6>());
  if (bits == 8) visit(Qam<8>());
}

// A CRC is linear: the sum of x^n modulo its polynomial, for each 1 that has n bits after it.
// `powers` is the entry of the byte's first bit, which is its highest.
__device__ inline unsigned crc_term(unsigned byte, const unsigned* powers) {
  unsigned sum = 0;
#pragma unroll
  for (int bit = 0; bit < 8; ++bit) sum ^= byte >> (7 - bit) & 1 ? powers[-bit] : 0;
  return sum;
}

// The whole warp must call it, and all of it gets the result.
__device__ inline unsigned xor_lanes(unsigned value) {
  const auto either = [](float a, float b) {
    return __int_as_float(__float_as_int(a) ^ __float_as_int(b));
  };
  return __float_as_int(combine_lanes(__int_as_float(value), either));
}

struct BlockSums {
  unsigned whole, own;  // towards the transport block's CRC, and the code block's own
};

// Over the first `count` of a code block's bytes, by one warp.
template <class Byte>
__device__ inline BlockSums sum_block(const char* tables, const Coding& coding, int block, int count,
                                      Byte byte_at) {
  const int share = coding.share_bytes;
  const unsigned* const whole =
      at<unsigned>(tables, coding.whole_powers) + 8 * share * (coding.blocks - block) - 1;
  const unsigned* const own = at<unsigned>(tables, coding.block_powers) + 8 * coding.block_bytes - 1;
  BlockSums sums = {0, 0};
  for (int index = threadIdx.x; index < count; index += WARP) {
    const unsigned byte = byte_at(index);
    sums.own ^= crc_term(byte, own - 8 * index);
    if (index < share) sums.whole ^= crc_term(byte, whole - 8 * index);
  }
  return {xor_lanes(sums.whole), xor_lanes(sums.own)};
}
