// A pair of code blocks from LLRs to bytes. Each ends by itself, so its partner cannot change it.
#pragma once
#include "verdict.cuh"

// Both blocks' next eight decisions, first bit lowest, in the high byte of each half.
__device__ inline unsigned decide_byte(const unsigned* beliefs) {
  const uint4 low = reinterpret_cast<const uint4*>(beliefs)[0];
  const uint4 high = reinterpret_cast<const uint4*>(beliefs)[1];
  const unsigned eight[] = {low.x, low.y, low.z, low.w, high.x, high.y, high.z, high.w};
  unsigned bytes = 0;
#pragma unroll
  for (int bit = 0; bit < 8; ++bit) bytes |= (eight[bit] & SIGNS) >> (7 - bit);
  return bytes;
}

// Decodes with the code's first `rows` rows. Calls put(block, index, byte) for the first `bytes` of
// each block, and end(block, iterations, verdict) in one thread.
template <class Code, class Put, class End>
__device__ __forceinline__ void decode_pair(BlockPair blocks, bool has_two, unsigned* far, int rows,
                                            int bytes, Put put, End end) {
  alignas(16) __shared__ typename MinSum<Code>::Beliefs beliefs;
  __shared__ typename MinSum<Code>::Middle middle;
  __shared__ typename Verdict<Code>::Doubts doubts;
  MinSum<Code> decoder(blocks, beliefs, middle, far);
  unsigned pending = has_two ? SIGNS : sign_of(0);
#pragma unroll 1
  for (int iteration = 1; pending; ++iteration) {
    decoder.iterate(rows);
    const bool is_last = iteration == ITERATIONS;
    if (!EARLY_STOP && !is_last) continue;
    const Verdict<Code> verdict = {beliefs, doubts, blocks, decoder.check};
    const unsigned good = verdict.good(pending, is_last), ended = is_last ? pending : good;
    if (!ended) continue;
#pragma unroll 1
    for (int byte = threadIdx.x; byte < bytes; byte += Code::Z) {
      const unsigned both = decide_byte(&beliefs[8 * byte]);
      if (ended & sign_of(0)) put(0, byte, both >> 8);
      if (ended & sign_of(1)) put(1, byte, both >> 24);
    }
    if (threadIdx.x < 2 && ended & sign_of(threadIdx.x))
      end(threadIdx.x, iteration, good & sign_of(threadIdx.x));
    pending &= ~ended;
    __syncthreads();  // the next iteration overwrites the beliefs
  }
}
