// HARQ: this slot's LLRs are added to those of the block's earlier transmissions.
#include "recovered.cuh"

// Grid: (stretch of the buffers and their padding, user).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    combine_buffers(const Receiver* __restrict__ users, const Control* __restrict__ control,
                    const char* __restrict__ demapped, const signed char* __restrict__ earlier,
                    signed char* __restrict__ out) {
  const Receiver& user = users[blockIdx.y];
  const int size = user.coding.buffer_bits;
#pragma unroll 1
  for (int n = 0; n < COPY_EACH; ++n) {
    const int index = blockIdx.x * COPY_STRETCH + n * COPY_THREADS + threadIdx.x;
    if (index >= user.buffer_bytes) return;
    int sum = 0;
    if (index < user.coding.blocks * size) {
      sum = recovered(user, control, demapped, index / size, index % size);
      if (control->users[user.coding.user].new_data % 2 == 0) sum += earlier[user.buffers + index];
    }
    out[user.buffers + index] = max(-SOFT_CLIP, min(sum, SOFT_CLIP));
  }
}
