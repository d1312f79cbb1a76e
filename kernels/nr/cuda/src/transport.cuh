// A user's code blocks and their circular buffers.
#pragma once
#include "qam.cuh"
#include "slot.cuh"

// A code block's points, among the user's. Bit b of its j-th point is its (b * count + j)-th bit.
struct PointRun {
  int first, count;
};

__device__ inline PointRun points_of(const User& user, int block) {
  const int longer = max(block - user.short_blocks, 0);
  return {block * user.short_points + longer * user.layers,
          user.short_points + (block >= user.short_blocks ? user.layers : 0)};
}

__device__ inline int block_of(const User& user, int point) {
  const int past = point - user.short_blocks * user.short_points;
  return past < 0 ? point / user.short_points
                  : user.short_blocks + past / (user.short_points + user.layers);
}

// The bits of the buffer that can be sent.
__device__ inline int lap_of(const User& user) { return user.buffer_bits - user.fillers; }

__device__ inline bool is_filler(const User& user, int place) {
  return place >= user.first_filler && place < user.first_filler + user.fillers;
}

// A fresh block takes only the parity rows that were sent, and any other takes all.
__device__ inline int rows_of(const User& user) { return user.rv == 0 && user.new_data ? user.fresh_rows : user.all_rows; }

// Where one of its code blocks starts among the part's code words, which have room for every row.
__device__ inline int word_start(const User& user, int block) {
  return user.at.code_bits + block * user.z * (user.base_graph == 1 ? 66 : 50);
}

// It fills `lifting` for the user's code. All threads must call it.
template <class Code>
__device__ inline void lift(const char* tables, const User& user) {
  const int* const codes = at<int>(tables, CODES_TABLE);
  const int* const entry = codes + codes[(user.base_graph - 1) * (Code::Z + 1) + user.z];
  for (int edge = threadIdx.x; edge < Code::start(Code::ROWS + 1); edge += Code::Z) lifting.shifts[edge] = entry[1 + edge];
  if (threadIdx.x == 0) {
    lifting.z = user.z, lifting.rows = rows_of(user), lifting.total_may_decide = entry[0];
    lifting.most_doubt = fmaxf((rows_of(user) - 2) * user.z - EVIDENCE_BITS, LEAST_DOUBT_BITS);
  }
  __syncthreads();
}

// Each user's scrambling sequence, with a bit where its planes have a byte. Grid: (stretch of words).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    scramble(const char* __restrict__ tables, const Control* __restrict__ control, int is_down, int part,
             unsigned* __restrict__ words) {
  const int word = blockIdx.x * COPY_THREADS + threadIdx.x;
  const User* const user = users_of(control, is_down, part).last_before(32 * word, [](const User& each) { return each.at.llrs; });
  if (user && 32 * word < user->at.llrs + user->points * user->bits + 32)
    words[word] = gold_word(tables, (user->rnti << 15) + user->n_id, word - user->at.llrs / 32);
}

// A point's scrambling bits, with the first lowest. Any above its own are the next point's.
__device__ inline unsigned scrambler_of(const unsigned* words, const User& user, int point) {
  const int bit = user.at.llrs + point * user.bits;
  const unsigned char* const bytes = reinterpret_cast<const unsigned char*>(words) + bit / 8;
  return (bytes[0] | bytes[1] << 8) >> bit % 8;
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

__device__ inline const unsigned* whole_powers(const char* tables, const User& user) {
  return at<unsigned>(tables, user.crc_bits == 16 ? SHORT_CRC_TABLE : LONG_CRC_TABLE);
}

__device__ inline const unsigned* block_powers(const char* tables, const User& user) {
  return user.blocks > 1 ? at<unsigned>(tables, BLOCK_CRC_TABLE) : whole_powers(tables, user);
}

// The CRC sums of the first `count` of a code block's bytes, by one warp.
template <class Byte>
__device__ inline BlockSums sum_block(const char* tables, const User& user, int block, int count,
                                      Byte byte_at) {
  const int share = user.share_bytes;
  const unsigned* const whole =
      whole_powers(tables, user) + 8 * share * (user.blocks - block) - 1;
  const unsigned* const own = block_powers(tables, user) + 8 * user.block_bytes - 1;
  BlockSums sums = {0, 0};
  for (int index = threadIdx.x; index < count; index += WARP) {
    const unsigned byte = byte_at(index);
    sums.own ^= crc_term(byte, own - 8 * index);
    if (index < share) sums.whole ^= crc_term(byte, whole - 8 * index);
  }
  return {xor_lanes(sums.whole), xor_lanes(sums.own)};
}
