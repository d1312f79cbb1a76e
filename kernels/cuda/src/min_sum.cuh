// Layered offset min-sum on two code blocks at once, one in each half of a half2.
//
// A CTA has Z threads, each with one check of every row. Beliefs in the core columns are in shared
// memory; the other columns have one edge each and never change. All values are whole counts of
// 1 / LLR_SCALE, small enough for half precision to be exact.
#pragma once
#include <cuda_fp16.h>

#include "graph.cuh"

// Pairs travel as words, because signs and packing are bit operations.
constexpr unsigned SIGNS = 0x80008000u;
constexpr float OFFSET = 0.5f * LLR_SCALE;  // what min-sum overstates a message by
constexpr float LARGEST_MESSAGE = 64;  // 30 of them and an LLR stay below 2048

__device__ inline __half2 as_halves(unsigned word) {
  __half2 halves;
  memcpy(&halves, &word, sizeof word);
  return halves;
}

__device__ inline unsigned as_word(__half2 halves) {
  unsigned word;
  memcpy(&word, &halves, sizeof word);
  return word;
}

struct BlockPair {
  const signed char* __restrict__ llr[2];  // [sent bit]

  // Each block's LLR plus 128, in the high byte of its half.
  __device__ unsigned biased(int bit) const {
    return __byte_perm(llr[0][bit], llr[1][bit], 0x4400) ^ SIGNS;
  }
};

// A byte under 0x64 is the half 1024 + byte, which spares the slow conversion unit.
__device__ inline __half2 unbiased(unsigned biased) {
  return __hsub2(as_halves(__byte_perm(biased, 0x64, 0x4341)), __float2half2_rn(1024 + 128));
}

// One byte for each of a thread's edges and blocks: the high byte of the last message, or on a
// parity edge the biased LLR. They fill registers first, then shared memory, then global.
template <class Code>
struct EdgeBytes {
  using Middle = unsigned[Code::MIDDLE_WORDS ? Code::MIDDLE_WORDS : 1][Code::Z];
  Middle& middle;
  unsigned* far;  // [word][check], from this thread's check on
  unsigned near[Code::NEAR_WORDS];

  __device__ unsigned& word(int index) {
    if (index < Code::NEAR_WORDS) return near[index];
    index -= Code::NEAR_WORDS;
    if (index < Code::MIDDLE_WORDS) return middle[index][threadIdx.x];
    return far[(index - Code::MIDDLE_WORDS) * Code::Z];
  }
  __device__ unsigned get(int edge) {
    return __byte_perm(word(edge / 2), 0, edge % 2 ? 0x3424 : 0x1404);
  }
  __device__ void put(int edge, unsigned pair) {
    word(edge / 2) = __byte_perm(word(edge / 2), pair, edge % 2 ? 0x7510 : 0x3275);
  }
};

// A message's magnitude, cut to three significant bits so that its high byte is all of it.
__device__ inline unsigned message_size(__half2 least) {
  const __half2 lessened = __hsub2(least, __float2half2_rn(OFFSET));
  return as_word(__hmax2(lessened, __float2half2_rn(0))) & 0x7f007f00u;
}

template <class Code>
struct MinSum {
  using Beliefs = unsigned[Code::CORE_COLUMNS * Code::Z];
  using Middle = typename EdgeBytes<Code>::Middle;
  Beliefs& beliefs;
  EdgeBytes<Code> bytes;
  int check = threadIdx.x;
  unsigned packed = 0;  // depends on all of the last row's messages

  // `far` has FAR_WORDS * Z words for this CTA.
  __device__ MinSum(BlockPair blocks, Beliefs& beliefs, Middle& middle, unsigned* far)
      : beliefs(beliefs), bytes{middle, far + threadIdx.x} {
    if (Code::has_check()) load(blocks);
    __syncthreads();
  }

  __device__ __forceinline__ void load(BlockPair blocks) {
#pragma unroll
    for (int column = 0; column < Code::CORE_COLUMNS; ++column) {
      const int sent = (column - PUNCTURED_COLUMNS) * Code::z() + check;
      const bool is_sent = column >= PUNCTURED_COLUMNS;
      beliefs[column * Code::z() + check] = is_sent ? as_word(unbiased(blocks.biased(sent))) : 0;
    }
#pragma unroll
    for (int index = 0; index < Code::NEAR_WORDS + Code::MIDDLE_WORDS + Code::FAR_WORDS; ++index)
      bytes.word(index) = 0;
#pragma unroll
    for (int row = CORE_ROWS; row < Code::ROWS; ++row) {
      const int sent = (Code::INFO_COLUMNS + row - PUNCTURED_COLUMNS) * Code::z() + check;
      bytes.put(Code::start(row + 1) - 1, blocks.biased(sent));
    }
  }

  __device__ __forceinline__ void iterate(int rows) {
    each_row<Code, 0, Code::ROWS>([&](auto row) {
      constexpr bool HAS_PARITY = row.INDEX >= CORE_ROWS;
      if (HAS_PARITY && row.INDEX >= rows) return;
      if (Code::has_check()) update<row.DEGREE - HAS_PARITY, HAS_PARITY>(row.FIRST);
      if (Code::ends_layer(row.INDEX)) __syncthreads();
    });
    if (rows < Code::ROWS) __syncthreads();
  }

 private:
  // DEGREE counts the edges into the core columns. The parity edge follows them.
  template <int DEGREE, bool HAS_PARITY>
  __device__ __forceinline__ void update(int first) {
    __half2 inputs[DEGREE];
    __half2 second = __float2half2_rn(LARGEST_MESSAGE + OFFSET), least = second;
    unsigned signs = 0;
    const auto take = [&](__half2 input) {
      second = __hmin2(second, __hmax2(least, __habs2(input)));
      least = __hmin2(least, __habs2(input));
      signs ^= as_word(input);
    };
    if (HAS_PARITY) take(unbiased(bytes.get(first + DEGREE)));
#pragma unroll
    for (int i = 0; i < DEGREE; ++i) {
      const __half2 belief = as_halves(bit_of<Code>(beliefs, first + i, check));
      inputs[i] = __hsub2(belief, as_halves(bytes.get(first + i)));
      take(inputs[i]);
    }

    // Only the least input gets the second size. In a tie the two sizes are the same.
    const __half2 usual = as_halves(message_size(least) | (signs & SIGNS));
    const __half2 extra = __hsub2(as_halves(message_size(second) | (signs & SIGNS)), usual);
#pragma unroll
    for (int i = 0; i < DEGREE; ++i) {
      const __half2 others = __hfma2(__heq2(__habs2(inputs[i]), least), extra, usual);
      const unsigned message = as_word(others) ^ (as_word(inputs[i]) & SIGNS);
      bytes.put(first + i, message);
      bit_of<Code>(beliefs, first + i, check) = as_word(__hadd2(inputs[i], as_halves(message)));
    }
    // This changes nothing, as a size has no sign, but the compiler cannot tell. Without it, it
    // keeps every edge's address across iterations and puts off packing the messages, and spills.
    check ^= as_word(least) & SIGNS & packed;
    packed = 0;
#pragma unroll
    for (int i = 0; i < DEGREE + 1; i += 2) packed ^= bytes.word((first + min(i, DEGREE - 1)) / 2);
  }
};
