// Whether the beliefs of min_sum.cuh are a code word that was sent. A set of the two blocks is a
// word with their sign bits. All threads of the CTA must call these, and all get the same answer.
#pragma once
#include "min_sum.cuh"

__device__ inline unsigned sign_of(int block) { return 0x8000u << 16 * block; }

__device__ inline unsigned in_any_thread(unsigned blocks) {
  unsigned found = 0;
#pragma unroll
  for (int block = 0; block < 2; ++block)
    if (__syncthreads_or(blocks & sign_of(block))) found |= sign_of(block);
  return found;
}

template <class Code>
struct Verdict {
  using Doubts = float2[Code::SHORT_Z ? Code::SHORT_Z : 1];
  const typename MinSum<Code>::Beliefs& beliefs;
  Doubts& doubts;
  BlockPair blocks;
  int check;

  // Rows past the core have a parity bit of their own, which may stay wrong in a right block.
  __device__ unsigned good(unsigned pending, bool is_last) const {
    unsigned good = pending & ~failing<0, CORE_ROWS>();
    // The weak core parity bits settle last, and they cancel in the total of the core rows.
    if (Code::total_may_decide() && is_last && good != pending)
      good = pending & ~failing<Code::ROWS, Code::ROWS + 1>();
    if (good) good &= ~erased();
    if constexpr (Code::SHORT_Z > 0)
      if (good && Code::z() <= Code::SHORT_Z) good &= ~doubtful();
    return good;
  }

 private:
  template <int FIRST_ROW, int STOP_ROW>
  __device__ unsigned failing() const {
    unsigned odd = 0;
    if (Code::has_check())
      each_row<Code, FIRST_ROW, STOP_ROW>(
          [&](auto row) { odd |= parity_of<Code, row.DEGREE>(beliefs, row.FIRST, check); });
    return in_any_thread(odd);
  }

  // The blocks with an undecided bit and no 1. They must fail, though they satisfy every check.
  __device__ unsigned erased() const {
    unsigned ones = 0;
    __half2 least = __float2half2_rn(1);
#pragma unroll
    for (int column = 0; column < Code::INFO_COLUMNS; ++column) {
      if (!Code::has_check()) break;
      const unsigned belief = beliefs[column * Code::z() + check];
      ones |= belief;
      least = __hmin2(least, __habs2(as_halves(belief)));
    }
    const unsigned undecided = in_any_thread(as_word(__hsub2(least, __float2half2_rn(1))));
    return undecided & ~in_any_thread(ones);
  }

  // A bit past the core has no belief, and is what its row's check makes it.
  __device__ unsigned decision(int column) const {
    if (column < Code::CORE_COLUMNS) return beliefs[column * Code::z() + check];
    const int row = column - Code::INFO_COLUMNS;
    unsigned parity = 0;
    for (int edge = Code::start(row); edge < Code::start(row + 1) - 1; ++edge)
      parity ^= bit_of<Code>(beliefs, edge, check);
    return parity;
  }

  // Noise can satisfy a short code, so -log2 P(the word | the channel) must be small as well.
  __device__ unsigned doubtful() const {
    constexpr float BITS_PER_COUNT = 1.442695f / LLR_SCALE;
    float own[2] = {0, 0};
#pragma unroll 1
    for (int column = PUNCTURED_COLUMNS; column < Code::INFO_COLUMNS + Code::rows(); ++column) {
      if (!Code::has_check()) break;
      const unsigned ones = decision(column);
#pragma unroll
      for (int block = 0; block < 2; ++block) {
        const int llr = blocks.llr[block][(column - PUNCTURED_COLUMNS) * Code::z() + check];
        own[block] += log2f(1 + exp2f((ones & sign_of(block) ? llr : -llr) * BITS_PER_COUNT));
      }
    }
    if (Code::has_check()) doubts[check] = {own[0], own[1]};
    __syncthreads();
    float2 total = {0, 0};
#pragma unroll 4
    for (int i = 0; i < Code::z(); ++i) total = {total.x + doubts[i].x, total.y + doubts[i].y};
    return (total.x > Code::most_doubt() ? sign_of(0) : 0) |
           (total.y > Code::most_doubt() ? sign_of(1) : 0);
  }
};
