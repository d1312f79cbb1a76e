// Two users' LLRs to their payloads.
#include "decoder.cuh"
#include "operands.cuh"

constexpr int UPLINK_BYTES = UplinkCode::INFO_COLUMNS * UplinkCode::Z / 8;

struct UplinkRecord {
  Summary summary;
  unsigned char iterations[USERS];
  bool decoded[USERS];
  unsigned char payload[USERS][UPLINK_BYTES];
};

// Grid: (pair of users, symbol). Block: (Z). A restricted `far` would be kept in registers.
extern "C" __global__ void __launch_bounds__(UplinkCode::Z, 1)
    decode_blocks(const Demodulated* __restrict__ in, const unsigned char* __restrict__ scrambler,
                  unsigned* far, UplinkRecord* __restrict__ out) {
  using Code = UplinkCode;
  constexpr int PAIR_WORDS = Code::FAR_WORDS * Code::Z;
  in = nth(in, blockIdx.y), out = nth(out, blockIdx.y);
  far = nth(far, blockIdx.y, 4 * PAIR_WORDS * pieces(USERS, 2));
  const int first_user = 2 * blockIdx.x, last_user = min(first_user + 1, USERS - 1);
  for (int i = blockIdx.x * Code::Z + threadIdx.x; i < sizeof(Summary) / 4;
       i += pieces(USERS, 2) * Code::Z)
    reinterpret_cast<float*>(&out->summary)[i] = reinterpret_cast<const float*>(&in->summary)[i];
  const BlockPair blocks = {{in->llr[first_user], in->llr[last_user]}};
  decode_pair<Code>(
      blocks, last_user > first_user, far + blockIdx.x * PAIR_WORDS, Code::ROWS, UPLINK_BYTES,
      [&](int block, int index, unsigned byte) {
        out->payload[first_user + block][index] = byte ^ scrambler[index];
      },
      [&](int block, int iterations, bool good) {
        out->iterations[first_user + block] = iterations;
        out->decoded[first_user + block] = good;
      });
}
