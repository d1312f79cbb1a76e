// From transport blocks to each layer's grid: CRCs, encoding, rate matching, scrambling and mapping.
#include "encoder.cuh"
#include "transport.cuh"

struct Sending {
  unsigned scrambler[DOWN_LLRS / 32];
  BlockSums sums[DOWN_BLOCKS];
  unsigned char words[DOWN_CODE_BITS];
};

// Each code block's CRC sums over the payload's own bytes. Grid: (code block of the part).
extern "C" __global__ void __launch_bounds__(WARP)
    sum_payloads(const char* __restrict__ tables, const Control* __restrict__ control, int part,
                 const unsigned char* __restrict__ payloads, Sending* __restrict__ scratch) {
  const User* const found = users_of(control, true, part).with_block(blockIdx.x);
  if (!found) return;
  const User& user = *found;
  const int block = blockIdx.x - user.at.blocks, done = block * user.share_bytes;
  const BlockSums sums = sum_block(tables, user, block, min(user.share_bytes, user.payload_bytes - done),
                                   [&](int index) { return payloads[user.at.payload + done + index]; });
  if (threadIdx.x == 0) scratch->sums[blockIdx.x] = sums;
}

// The module has a kernel that calls this for each base graph. Grid: (code block of the part).
template <class Code, int GRAPH>
__device__ __forceinline__ void encode_blocks(const char* tables, const Control* control, int part,
                                              const unsigned char* payloads, Sending* scratch) {
  __shared__ unsigned char word[Code::CORE_COLUMNS * Code::Z];
  const User* const found = users_of(control, true, part).with_block(blockIdx.x);
  if (!found || found->base_graph != GRAPH) return;
  const User& user = *found;
  lift<Code>(tables, user);
  const int block = blockIdx.x - user.at.blocks, share = 8 * user.share_bytes, size = 8 * user.block_bytes;
  const BlockSums* const sums = scratch->sums + user.at.blocks;
  const int payload_bits = min(share, 8 * user.payload_bytes - block * share);
  // The last block ends in the transport block's CRC, which its own must cover.
  unsigned whole = 0, own = sums[block].own;
  for (int other = 0; other < (payload_bits < share ? user.blocks : 0); ++other)
    whole ^= sums[other].whole;
  for (int bit = 0; bit < share - payload_bits; ++bit)
    own ^= whole >> bit & 1 ? block_powers(tables, user)[size - share + bit] : 0;
  const unsigned char* const payload = payloads + user.at.payload + block * user.share_bytes;
  const auto message = [&](int bit) -> unsigned {
    if (bit < payload_bits) return payload[bit / 8] >> (7 - bit % 8) & 1;
    if (bit < share) return whole >> (share - 1 - bit) & 1;
    return bit < size ? own >> (size - 1 - bit) & 1 : 0;
  };
  encode<Code>(word, message, scratch->words + word_start(user, block));
}

__device__ inline float2 data_point(const User& user, const Sending& in, int point) {
  const int block = block_of(user, point), lap = lap_of(user);
  const PointRun run = points_of(user, block);
  const int first = user.buffer_starts[user.rv] + point - run.first;
  const unsigned char* const word = in.words + word_start(user, block);
  unsigned label = scrambler_of(in.scrambler, user, point);
  for (int bit = 0; bit < user.bits; ++bit) {
    const int sendable = (first + bit * run.count) % lap;
    label ^= word[sendable < user.first_filler ? sendable : sendable + user.fillers] << bit;
  }
  float2 value = {0, 0};
  with_qam(user.bits, [&](auto qam) {
    const auto level = [&](int axis) {
      return qam.STEP * qam.level([&](int depth) -> bool { return label >> (2 * depth + axis) & 1; });
    };
    value = {level(0), level(1)};
  });
  return value;
}

// The first layer carries PT-RS and CSI-RS, and the others are silent there.
__device__ inline float2 pilot_point(const char* tables, const Control* control, const User& user, int layer,
                                     int symbol, int subcarrier) {
  if (symbol == CSI_RS_SYMBOL && layer == 0 && subcarrier % CSI_RS_STEP == CSI_RS_SUBCARRIER) {
    const unsigned seed = ((control->slot * SYMBOLS + symbol + 1) * (2u * CSI_RS_ID + 1) << 10) + CSI_RS_ID;
    return gold_point(tables, seed, subcarrier / CSI_RS_STEP);
  }
  if (layer == 0 && is_ptrs(user, symbol, subcarrier))
    return scaled(dmrs_point(tables, control, user, user.dmrs_symbols[0], subcarrier), sqrtf(user.layers));
  const int port = user.ports[layer], groups = user.dmrs_type + 1;
  for (int occasion = 0; occasion < user.occasions; ++occasion) {
    const int second = symbol - user.dmrs_symbols[occasion];
    if (second < 0 || second >= user.dmrs_length || group_of(user, subcarrier) != port / 2 % groups) continue;
    const bool flips = (port & parity_in_pair(user, subcarrier)) != (port / (2 * groups) & second);
    return scaled(dmrs_point(tables, control, user, symbol, subcarrier), flips ? -user.pilot_size : user.pilot_size);
  }
  return {0, 0};
}

// Each user's [layer][symbol][subcarrier of the grant]. Grid: (stretch of the carrier, symbol, row).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    fill_grids(const char* __restrict__ tables, const Control* __restrict__ control, int part,
               const Sending* __restrict__ scratch, float2* __restrict__ out) {
  const int subcarrier = blockIdx.x * COPY_THREADS + threadIdx.x, symbol = blockIdx.y;
  int layer;
  const User* const found = users_of(control, true, part).with_row(blockIdx.z, subcarrier, layer);
  if (!found) return;
  const User& user = *found;
  const int element = element_of(user, symbol, subcarrier);
  out[user.at.elements + (layer * SYMBOLS + symbol) * user.grid_pitch + subcarrier - user.first] =
      element < 0 ? pilot_point(tables, control, user, layer, symbol, subcarrier)
                  : data_point(user, *scratch, element * user.layers + layer);
}
