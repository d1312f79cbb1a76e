// From transport blocks to each layer's grid: CRCs, encoding, rate matching, scrambling and mapping.
#include "encoder.cuh"
#include "transport.cuh"

// What the payload's own bytes give. Grid: (code block, user).
extern "C" __global__ void __launch_bounds__(WARP)
    sum_payloads(const char* __restrict__ tables, const Sender* __restrict__ users,
                 const unsigned char* __restrict__ payloads, char* __restrict__ scratch) {
  const Sender& user = users[blockIdx.y];
  const Coding& coding = user.coding;
  const int block = blockIdx.x, done = block * coding.share_bytes;
  if (block >= coding.blocks) return;
  const BlockSums sums =
      sum_block(tables, coding, block, min(coding.share_bytes, coding.payload_bytes - done),
                [&](int index) { return payloads[user.payload + done + index]; });
  if (threadIdx.x == 0) at<BlockSums>(scratch, user.sums)[block] = sums;
}

// The module has a kernel that calls this for each code.
// Grid: (code block, user with this code). Block: (Z).
template <class Code>
__device__ __forceinline__ void encode_users(const char* tables, const Sender* users,
                                             const int* chosen, const unsigned char* payloads,
                                             char* scratch) {
  __shared__ unsigned char word[Code::CORE_COLUMNS * Code::Z];
  const Sender& user = users[chosen[blockIdx.y]];
  const Coding& coding = user.coding;
  const int block = blockIdx.x, share = 8 * coding.share_bytes, size = 8 * coding.block_bytes;
  if (block >= coding.blocks) return;
  const BlockSums* const sums = at<BlockSums>(scratch, user.sums);
  const int payload_bits = min(share, 8 * coding.payload_bytes - block * share);
  // The last block ends in the transport block's CRC, which its own must cover.
  unsigned whole = 0, own = sums[block].own;
  for (int other = 0; other < (payload_bits < share ? coding.blocks : 0); ++other)
    whole ^= sums[other].whole;
  for (int bit = 0; bit < share - payload_bits; ++bit)
    own ^= whole >> bit & 1 ? at<unsigned>(tables, coding.block_powers)[size - share + bit] : 0;
  const unsigned char* const payload = payloads + user.payload + block * coding.share_bytes;
  const auto message = [&](int bit) -> unsigned {
    if (bit < payload_bits) return payload[bit / 8] >> (7 - bit % 8) & 1;
    if (bit < share) return whole >> (share - 1 - bit) & 1;
    return bit < size ? own >> (size - 1 - bit) & 1 : 0;
  };
  encode<Code>(word, message, at<unsigned char>(scratch, user.words) + block * Code::SENT_BITS);
}

__device__ inline float2 data_point(const char* tables, const Sender& user, const Control* control,
                                    const char* scratch, int point) {
  const Coding& coding = user.coding;
  const int block = block_of(coding, point), lap = lap_of(coding);
  const PointRun run = points_of(coding, block);
  const int first = coding.starts[control->users[coding.user].downlink_rv % 4] + point - run.first;
  const char* const word = scratch + user.words + block * coding.sent_bits;
  unsigned label = at<unsigned char>(tables, coding.scrambler)[point];
  for (int bit = 0; bit < coding.bits; ++bit) {
    const int sendable = (first + bit * run.count) % lap;
    label ^= word[sendable < coding.first_filler ? sendable : sendable + coding.fillers] << bit;
  }
  float2 value = {0, 0};
  with_qam(coding.bits, [&](auto qam) {
    const auto level = [&](int axis) {
      return qam.STEP * qam.level([&](int depth) -> bool { return label >> (2 * depth + axis) & 1; });
    };
    value = {level(0), level(1)};
  });
  return value;
}

// `contents` has each element's point, or -1 for none, or -2 less the number of its pilot.
// Grid: (stretch of [layer][symbol][subcarrier of the grant], user).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    fill_grids(const char* __restrict__ tables, const Sender* __restrict__ users,
               const Control* __restrict__ control, const char* __restrict__ scratch,
               char* __restrict__ out) {
  const Sender& user = users[blockIdx.y];
#pragma unroll 1
  for (int n = 0; n < COPY_EACH; ++n) {
    const int element = blockIdx.x * COPY_STRETCH + n * COPY_THREADS + threadIdx.x;
    if (element >= user.elements) return;
    const int content = at<int>(tables, user.contents)[element], pilot = -2 - content;
    float2 value = {0, 0};
    if (content >= 0) value = data_point(tables, user, control, scratch, content);
    if (pilot >= 0)
      value = scaled(at<Signs>(tables, user.pilot_signs)[control->own_slot() * user.pilots + pilot].value(),
                     at<float>(tables, user.pilot_sizes)[pilot]);
    at<float2>(out, user.grid)[element] = value;
  }
}
