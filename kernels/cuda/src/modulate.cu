// Coded bits to points, with the user's pilots among them. Spare points carry zero bits.
#include "operands.cuh"
#include "qam.cuh"

// Grid: (stretch of subcarriers, user, symbol).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    modulate_data(const unsigned char* __restrict__ coded, const UserPilots* __restrict__ pilots,
                  Points* __restrict__ out) {
  using Mapping = AgoraQam<DOWNLINK_BITS>;
  coded = nth(coded, blockIdx.z, USERS * DownlinkCode::SENT_BITS), out = nth(out, blockIdx.z);
  const int user = blockIdx.y, subcarrier = blockIdx.x * COPY_THREADS + threadIdx.x;
  if (subcarrier >= SUBCARRIERS) return;
  const int first = (subcarrier - subcarrier / PILOT_SPACING - 1) * DOWNLINK_BITS;
  const auto level = [&](int axis) {
    return Mapping::STEP * Mapping::level([&](int i) {
      const int bit = first + 2 * i + axis;
      return bit < DownlinkCode::SENT_BITS && coded[user * DownlinkCode::SENT_BITS + bit];
    });
  };
  const bool is_pilot = subcarrier % PILOT_SPACING == 0;
  out->points[user][subcarrier] =
      is_pilot ? pilots->at(user, subcarrier) : float2{level(0), level(1)};
}
