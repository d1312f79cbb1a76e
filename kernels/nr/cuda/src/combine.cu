// HARQ: this slot's LLRs are added to those of the block's earlier transmissions.
#include "recovered.cuh"

// Grid: (code block of the part, share of its buffer).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    combine_buffers(const Control* __restrict__ control, int part, const signed char* __restrict__ planes,
                    const signed char* __restrict__ earlier, signed char* __restrict__ out) {
  const User* const found = users_of(control, false, part).with_block(blockIdx.x);
  if (!found) return;
  const User& user = *found;
  const int block = blockIdx.x - user.at.blocks, first = user.at.soft + block * user.buffer_bits;
#pragma unroll 1
  for (int place = blockIdx.y * COPY_THREADS + threadIdx.x; place < user.buffer_bits; place += gridDim.y * COPY_THREADS) {
    const int sum = recovered(user, planes, block, place) + (user.new_data ? 0 : earlier[first + place]);
    out[first + place] = max(-SOFT_CLIP, min(sum, SOFT_CLIP));
  }
}
