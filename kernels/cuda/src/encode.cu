// One user's payload, scrambled and encoded.
#include "arithmetic.cuh"
#include "encoder.cuh"

constexpr int DOWNLINK_BYTES = DownlinkCode::INFO_COLUMNS * DownlinkCode::Z / 8;

// Grid: (user, symbol). Block: (Z).
extern "C" __global__ void __launch_bounds__(DownlinkCode::Z)
    encode_blocks(const unsigned char* __restrict__ payloads,
                  const unsigned char* __restrict__ scrambler, unsigned char* __restrict__ coded) {
  __shared__ unsigned char word[DownlinkCode::CORE_COLUMNS * DownlinkCode::Z];
  payloads = nth(payloads, blockIdx.y, USERS * DOWNLINK_BYTES);
  coded = nth(coded, blockIdx.y, USERS * DownlinkCode::SENT_BITS);
  const unsigned char* const payload = payloads + blockIdx.x * DOWNLINK_BYTES;
  const auto message = [&](unsigned bit) {
    if (bit >= 8 * DOWNLINK_BYTES) return 0;
    return (payload[bit / 8] ^ scrambler[bit / 8]) >> bit % 8 & 1;
  };
  encode<DownlinkCode>(word, message, coded + blockIdx.x * DownlinkCode::SENT_BITS);
}
