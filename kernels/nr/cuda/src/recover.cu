// From LLRs to transport blocks: rate recovery, decoding and the CRCs.
#include "decoder.cuh"
#include "recovered.cuh"

// The decoder's input, with certain fillers. Grid: (stretch of a code word, code block, user).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    prepare_words(const Receiver* __restrict__ users, const Control* __restrict__ control,
                  const char* __restrict__ demapped, const signed char* __restrict__ combined,
                  char* __restrict__ scratch) {
  const Receiver& user = users[blockIdx.z];
  const Coding& coding = user.coding;
  const int block = blockIdx.y;
#pragma unroll 1
  for (int n = 0; n < COPY_EACH; ++n) {
    const int place = blockIdx.x * COPY_STRETCH + n * COPY_THREADS + threadIdx.x;
    if (block >= coding.blocks || place >= coding.sent_bits) return;
    int llr = 0;
    if (place < coding.buffer_bits)
      llr = HARQ ? combined[user.buffers + block * coding.buffer_bits + place]
                 : recovered(user, control, demapped, block, place);
    at<signed char>(scratch, user.soft)[block * coding.sent_bits + place] =
        is_filler(coding, place) ? SOFT_CLIP : max(-DECODER_CLIP, min(llr, DECODER_CLIP));
  }
}

struct BlockState {
  unsigned whole;  // its term of the transport block's CRC
  unsigned char iterations, satisfied, good;
};

// A fresh block takes only the parity rows that were sent. The module has a kernel that calls this
// for each code. Grid: (pair of code blocks, user with this code). Block: (Z).
template <class Code>
__device__ __forceinline__ void decode_users(const Receiver* users, const int* chosen,
                                             const Control* control, char* scratch) {
  const Receiver& user = users[chosen[blockIdx.y]];
  const int first = 2 * blockIdx.x, last = min(first + 1, user.coding.blocks - 1);
  if (first > last) return;
  const Versions versions = control->users[user.coding.user];
  const bool is_fresh = versions.rv % 4 == 0 && (!HARQ || versions.new_data % 2);
  const signed char* const soft = at<signed char>(scratch, user.soft);
  const int bytes = user.coding.block_bytes;
  decode_pair<Code>(
      {{soft + first * Code::SENT_BITS, soft + last * Code::SENT_BITS}}, last > first,
      at<unsigned>(scratch, user.far) + blockIdx.x * Code::FAR_WORDS * Code::Z,
      is_fresh ? user.fresh_rows : Code::ROWS, bytes,
      [&](int block, int index, unsigned byte) {
        scratch[user.words + (first + block) * bytes + index] = byte;
      },
      [&](int block, int iterations, bool satisfied) {
        BlockState& state = at<BlockState>(scratch, user.states)[first + block];
        state.iterations = iterations, state.satisfied = satisfied;
      });
}

struct UserRecord {
  float decision_error, noise, power;
  int failed_blocks;
  unsigned char iterations, decoded, spare[2];
};

// The decoder keeps a byte's first bit lowest, and a transport block has it highest.
__device__ inline unsigned reversed(unsigned byte) {
  byte = (byte >> 4 | byte << 4) & 0xff;
  byte = (byte >> 2 & 0x33) | (byte & 0x33) << 2;
  return (byte >> 1 & 0x55) | (byte & 0x55) << 1;
}

// Grid: (code block, user).
extern "C" __global__ void __launch_bounds__(WARP)
    check_blocks(const char* __restrict__ tables, const Receiver* __restrict__ users,
                 char* __restrict__ scratch, char* __restrict__ out) {
  const Receiver& user = users[blockIdx.y];
  const Coding& coding = user.coding;
  const int block = blockIdx.x, done = block * coding.share_bytes;
  if (block >= coding.blocks) return;
  const unsigned char* const word = at<unsigned char>(scratch, user.words) + block * coding.block_bytes;
  float ones = 0;
  const BlockSums sums = sum_block(tables, coding, block, coding.block_bytes, [&](int index) {
    const unsigned byte = reversed(word[index]);
    if (index < coding.share_bytes && done + index < coding.payload_bytes)
      out[user.record + sizeof(UserRecord) + done + index] = byte;
    ones += byte;
    return byte;
  });
  ones = sum_lanes(ones);
  if (threadIdx.x) return;
  BlockState& state = at<BlockState>(scratch, user.states)[block];
  state.whole = sums.whole;
  state.good = sums.own == 0 && (state.satisfied || ones > 0);  // erasures decode to zeros
}

// Grid: (user).
extern "C" __global__ void __launch_bounds__(WARP)
    close_records(const Receiver* __restrict__ users, const char* __restrict__ demapped,
                  const char* __restrict__ scratch, char* __restrict__ out) {
  const Receiver& user = users[blockIdx.x];
  float failed = 0, iterations = 0;
  unsigned whole = 0;
  for (int block = threadIdx.x; block < user.coding.blocks; block += WARP) {
    const BlockState& state = at<BlockState>(scratch, user.states)[block];
    failed += !state.good, whole ^= state.whole, iterations = fmaxf(iterations, state.iterations);
  }
  const int used = sizeof(UserRecord) + user.coding.payload_bytes;
  for (int i = used + threadIdx.x; i < user.record_bytes; i += WARP) out[user.record + i] = 0;
  failed = sum_lanes(failed), whole = xor_lanes(whole);
  const Quality quality = mean_quality(user, demapped);
  iterations = combine_lanes(iterations, [](float a, float b) { return fmaxf(a, b); });
  if (threadIdx.x == 0)
    *at<UserRecord>(out, user.record) = {quality.error, quality.noise, quality.power, int(failed),
                                         (unsigned char)iterations, failed == 0 && whole == 0};
}
