// Two users' LLRs to their payloads.
#include "decoder.cuh"
#include "operands.cuh"

constexpr int UPLINK_BYTES = UplinkCode::INFO_COLUMNS * UplinkCode::Z / 8;

struct UplinkRecord {
  float decision_error[USERS];
  float noise[USERS];
  float power[USERS];
  int singular_groups;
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
  if (const int user = first_user + threadIdx.x; user <= last_user) {
    out->decision_error[user] = in->decision_error[user];
    out->noise[user] = in->noise[user];
    out->power[user] = in->power[user];
    if (user == 0) out->singular_groups = in->singular_groups;
  }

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
