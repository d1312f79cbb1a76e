// Each user's frequency offset and Doppler spread, as doppler.py defines them.
#include "sounding.cuh"

using Cross = float2[OCCASIONS][OCCASIONS];

__device__ inline void fit_motion(const User& user, const Cross& cross, float draws, bool follows, Motion& motion) {
  const int last = user.occasions - 1;
  const auto gap = [&](int i, int j) { return float(user.dmrs_symbols[j] - user.dmrs_symbols[i]); };
  const auto angle = [](float2 value) { return atan2f(value.y, value.x); };
  float total = 0, squares = 0;
  for (int j = 0; j <= last; ++j) {
    total += cross[j][j].x / user.occasions;
    for (int i = 0; i < j; ++i) squares += gap(i, j) * gap(i, j);
  }
  motion.signal = fmaxf(fmaxf(total - motion.noise, motion.noise / MOST_RATIO), 1e-20f);
  motion.turn = motion.fading = 0;
  if (OCCASIONS == 1 || last == 0) return;
  const auto shared = [&](float turn) {
    float sum = 0;
    for (int j = 1; j <= last; ++j)
      for (int i = 0; i < j; ++i) sum += times(cross[i][j], rotated(-turn * gap(i, j))).x;
    return sum;
  };
  const float closest = gap(last - 1, last), whole = gap(0, last), count = user.occasions * last / 2;
  const float least = angle(cross[last - 1][last]) / closest, alias = least - copysignf(6.28318531f / closest, least);
  const float best = shared(alias) > ALIAS_MARGIN * shared(least) ? alias : least;
  motion.turn = best + angle(times(cross[0][last], rotated(-best * whole))) / whole;
  const float lost = (total - shared(motion.turn) / count - motion.noise * (1.1f + 2 / sqrtf(draws))) / motion.signal;
  if (follows) motion.fading = -natural_log(clipped(1 - lost, LEAST_CORRELATION, 1)) * count / squares;
}

// Grid: (user).
extern "C" __global__ void __launch_bounds__(MOTION_THREADS, 1)
    follow_users(const char* __restrict__ tables, const Control* __restrict__ control, int number, int follows,
                 Sounding* sounding) {
  __shared__ Cta<MOTION_THREADS> cta;
  __shared__ Cross cross;
  const Part part(tables, control, number);
  Sums sums;
  float width = 0, delay = 0;
#pragma unroll 1
  for (int port = 0; port < 2 * part.pairs(); ++port)
    if (const Pair& pair = part.pair(port / 2); pair.users[port % 2] == int(blockIdx.x)) {
      sums.add(part, *sounding, port / 2, port % 2);
      width += pair.own_stop - pair.own_first;
      delay += (pair.own_stop - pair.own_first) * sounding->ports[port / 2][port % 2].delay;
    }
  if (width == 0) return;
#pragma unroll
  for (int i = 0; i < OCCASIONS; ++i)
#pragma unroll
    for (int j = i; j < OCCASIONS; ++j)
      if (const float2 sum = cta.sum(sums.cross[i][j]); threadIdx.x == 0) cross[i][j] = scaled(sum, 1 / width);
  const float noise = cta.sum(sums.noise);
  if (threadIdx.x) return;
  Motion& motion = sounding->motions[blockIdx.x];
  motion.noise = noise / width, motion.delay = delay / width;
  fit_motion(control->up[blockIdx.x], cross, width * ANTENNAS / SUBBAND, follows, motion);
}
