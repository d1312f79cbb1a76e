// A pair's pilots without interferers, as `without_interferers` of interference.py defines them.
#pragma once
#include "sounding.cuh"

// Writes the pair's pilots in `cleaned`. A warp has a subband, and a lane one pilot. Returns this
// thread's share of their power over the noise, before and after.
__device__ __forceinline__ float2 clean_pilots(const Part& part, Sounding& in, const Pair& pair) {
  const User& user = part.control->up[pair.user];
  const int pilot = threadIdx.x % WARP, pitch = pair_pitch(user), rows = user.occasions * user.dmrs_length;
  float2 powers = {0, 0};
#pragma unroll 1
  for (int subband = pair.first / SUBBAND + threadIdx.x / WARP; subband * SUBBAND < pair.stop; subband += blockDim.x / WARP) {
    const int first = max(subband * SUBBAND, pair.first), count = 2 * (min((subband + 1) * SUBBAND, pair.stop) - first) / pitch;
    const int place = first + pair.group * user.dmrs_type + pilot_offset(user, pilot) - part.first + MARGIN;
    const int antennas = pilot < count ? ANTENNAS : 0;
    const Noise& noise = in.noise[(min(max(first, pair.own_first), pair.own_stop - 1) - part.first) / SUBBAND];
    const auto along = [&](int direction, int row, int at) {
      float2 sum = {0, 0};
#pragma unroll 1
      for (int antenna = 0; antenna < antennas; ++antenna)
        add_product(sum, conjugate(noise.directions[direction][antenna]), in.pilots[row][antenna][at]);
      return sum;
    };
    const auto each_value = [&](auto use) {
#pragma unroll 1
      for (int row = pair.time_cover; row < rows; row += user.dmrs_length)
#pragma unroll 1
        for (int antenna = 0; antenna < antennas; ++antenna) use(in.cleaned[row][antenna][place], row, antenna);
    };
    each_value([&](float2& value, int row, int antenna) {
      value = in.pilots[row][antenna][place];
      powers.x += noise.scale[antenna] * power(value);
    });
#pragma unroll 1
    for (int direction = 0; direction < noise.count; ++direction) {
      float2 lag = {0, 0}, own = {0, 0};
      float both = 0;
#pragma unroll 1
      for (int row = pair.time_cover; row < (pilot + 2 < count ? rows : 0); row += user.dmrs_length) {
        const float2 earlier = along(direction, row, place), later = along(direction, row, place + pitch);
        add_product(lag, conjugate(earlier), later);
        both += power(earlier) + power(later);
      }
      lag = {sum_lanes(lag.x), sum_lanes(lag.y)};
      if (!(2 * sqrtf(power(lag)) < ALIKE_FROM * sum_lanes(both))) continue;
      each_value([&](float2& value, int row, int antenna) {
        if (antenna == 0) own = along(direction, row, place);
        add_product(value, scaled(noise.directions[direction][antenna], -PROJECTED / noise.scale[antenna]), own);
      });
    }
    each_value([&](float2& value, int, int antenna) { powers.y += noise.scale[antenna] * power(value); });
  }
  return powers;
}

__device__ inline bool has_directions(const Part& part, const Sounding& in, const Pair& pair) {
  bool has_any = false;
  for (int index = 0; index < pieces_of(pair); ++index) has_any |= in.noise[(pair.own_first - part.first) / SUBBAND + index].count > 0;
  return has_any;
}
