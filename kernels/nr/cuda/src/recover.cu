// From LLRs to transport blocks: rate recovery, decoding and the CRCs.
#include "decoder.cuh"
#include "recovered.cuh"
#include "uci.cuh"

struct BlockState {
  unsigned whole;  // its term of the transport block's CRC
  unsigned char iterations, satisfied, good;
};

struct Decoding {
  unsigned far[UP_BLOCKS / 2][FAR_WORDS];
  BlockState states[UP_BLOCKS];
  unsigned char words[UP_BLOCKS][WORD_BYTES];
  signed char soft[UP_CODE_BITS];
};

// Writes the decoder's input, with the filler bits as certain zeros. Grid: (code block of the part,
// share of its word).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    prepare_words(const Control* __restrict__ control, int part, const signed char* __restrict__ planes,
                  const signed char* __restrict__ combined, Decoding* __restrict__ scratch) {
  const User* const found = users_of(control, false, part).with_block(blockIdx.x);
  if (!found) return;
  const User& user = *found;
  const int block = blockIdx.x - user.at.blocks, first = word_start(user, block), size = word_start(user, block + 1) - first;
#pragma unroll 1
  for (int place = blockIdx.y * COPY_THREADS + threadIdx.x; place < size; place += gridDim.y * COPY_THREADS) {
    int llr = 0;
    if (place < user.buffer_bits)
      llr = HARQ ? combined[user.at.soft + block * user.buffer_bits + place] : recovered(user, planes, block, place);
    scratch->soft[first + place] = is_filler(user, place) ? SOFT_CLIP : max(-DECODER_CLIP, min(llr, DECODER_CLIP));
  }
}

// The module has a kernel that calls this for each base graph. Grid: (pair of the part's code blocks).
template <class Code, int GRAPH>
__device__ __forceinline__ void decode_blocks(const char* tables, const Control* control, int part, Decoding* scratch) {
  const User* const user = users_of(control, false, part).with_block(2 * blockIdx.x);
  if (!user || user->base_graph != GRAPH) return;
  lift<Code>(tables, *user);
  const int first = 2 * blockIdx.x - user->at.blocks, last = min(first + 1, user->blocks - 1);
  decode_pair<Code>(
      {{scratch->soft + word_start(*user, first), scratch->soft + word_start(*user, last)}}, last > first,
      scratch->far[blockIdx.x], rows_of(*user), user->block_bytes,
      [&](int block, int index, unsigned byte) { scratch->words[2 * blockIdx.x + block][index] = byte; },
      [&](int block, int iterations, bool satisfied) {
        BlockState& state = scratch->states[2 * blockIdx.x + block];
        state.iterations = iterations, state.satisfied = satisfied;
      });
}

struct UserRecord {
  Measured measured;
  int failed_blocks;
  unsigned char iterations, decoded, spare[6];
};

// The decoder keeps a byte's first bit lowest, and a transport block has it highest.
__device__ inline unsigned reversed(unsigned byte) {
  byte = (byte >> 4 | byte << 4) & 0xff;
  byte = (byte >> 2 & 0x33) | (byte & 0x33) << 2;
  return (byte >> 1 & 0x55) | (byte & 0x55) << 1;
}

// Grid: (code block of the part).
extern "C" __global__ void __launch_bounds__(WARP)
    check_blocks(const char* __restrict__ tables, const Control* __restrict__ control, int part,
                 Decoding* __restrict__ scratch, char* __restrict__ out) {
  const User* const found = users_of(control, false, part).with_block(blockIdx.x);
  if (!found) return;
  const User& user = *found;
  const int block = blockIdx.x - user.at.blocks, done = block * user.share_bytes;
  float ones = 0;
  const BlockSums sums = sum_block(tables, user, block, user.block_bytes, [&](int index) {
    const unsigned byte = reversed(scratch->words[blockIdx.x][index]);
    if (index < user.share_bytes && done + index < user.payload_bytes)
      out[user.at.record + sizeof(UserRecord) + done + index] = byte;
    ones += byte;
    return byte;
  });
  ones = sum_lanes(ones);
  if (threadIdx.x) return;
  BlockState& state = scratch->states[blockIdx.x];
  state.whole = sums.whole;
  state.good = sums.own == 0 && (state.satisfied || ones > 0);  // erasures decode to zeros
}

// Grid: (user of the part).
extern "C" __global__ void __launch_bounds__(WARP)
    close_records(const Control* __restrict__ control, int part, const Measured* __restrict__ measured,
                  const signed char* __restrict__ planes, const Decoding* __restrict__ scratch, char* __restrict__ out) {
  const int number = control->up_starts[part] + blockIdx.x;
  if (number >= control->up_starts[part + 1]) return;
  const User& user = control->up[number];
  for (int index = threadIdx.x; index < user.uci_llrs; index += WARP)
    out[user.at.record + sizeof(UserRecord) + user.payload_bytes + index] = planes[uci_start(user) + index];
  float failed = 0, iterations = 0;
  unsigned whole = 0;
  for (int block = threadIdx.x; block < user.blocks; block += WARP) {
    const BlockState& state = scratch->states[user.at.blocks + block];
    failed += !state.good, whole ^= state.whole, iterations = fmaxf(iterations, state.iterations);
  }
  failed = sum_lanes(failed), whole = xor_lanes(whole);
  iterations = combine_lanes(iterations, [](float a, float b) { return fmaxf(a, b); });
  if (threadIdx.x == 0)
    *at<UserRecord>(out, user.at.record) = {measured[number], int(failed), (unsigned char)iterations, failed == 0 && whole == 0};
}
