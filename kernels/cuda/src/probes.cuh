// Vectors over the antennas that hold only noise and interference, as in `reference.survey`.
#pragma once
#include "angles.cuh"
#include "zf.cuh"

constexpr int PROBE_THREADS = PROBES * WARP;  // a warp for each

// A vector over the antennas that one warp holds in registers. Each lane has every WARP-th antenna.
struct Vector {
  static constexpr int EACH = pieces(ANTENNAS, WARP);
  float2 own[EACH] = {};

  // visit(antenna, entry)
  template <class Visit>
  __device__ void each(Visit visit) {
#pragma unroll
    for (int n = 0; n < EACH; ++n)
      if (const int antenna = n * WARP + threadIdx.x % WARP; antenna < ANTENNAS)
        visit(antenna, own[n]);
  }

  __device__ float energy() {
    float sum = 0;
    each([&](int, float2 entry) { sum += power(entry); });
    return sum_lanes(sum);
  }

  // v -= factor z (z' v)
  __device__ void reflect(const float2* probe, float factor) {
    float2 sum = {0, 0};
    each([&](int antenna, float2 entry) { add_product(sum, conjugate(probe[antenna]), entry); });
    sum = scaled({sum_lanes(sum.x), sum_lanes(sum.y)}, -factor);
    each([&](int antenna, float2& entry) { add_product(entry, probe[antenna], sum); });
  }
};

// The lag's angle, or 0 unless it stands out by `sigmas` in so many independent samples.
__device__ inline float sure_angle(float level, float2 lag, float samples, float sigmas) {
  const float common = power(scaled(lag, 1 / fmaxf(level, 1e-18f))), angle = atan2f(lag.y, lag.x);
  const float chance = sigmas * sigmas * (1 - common) + FAINT * samples;
  const bool is_turned = 2 * samples * common * angle * angle > chance;
  return is_turned && common * samples > sigmas * sigmas ? angle : 0;
}

// This warp's probe, from a set of guard bins or from a group. It is zero if there are too few.
__device__ inline Vector probe_of(Estimates& estimates, const Findings& found, bool is_guard,
                                  int index) {
  const int probe = threadIdx.x / WARP;
  const Estimate& last = *estimates[PILOTS - 1];
  const int user = probe % USERS;
  const float angle = sure_angle(found.level[user], found.lag[user], GROUPS - 1, TURN_SIGMAS);
  const float2 turn = phasor(angle);
  Vector vector;
  vector.each([&](int antenna, float2& entry) {
    if (is_guard) {
      entry = last.guard[index][probe][antenna];
    } else if (RESIDUAL_SPAN > 0) {
      const int start = index / max(RESIDUAL_SPAN, 1) * RESIDUAL_SPAN;
      const int first = min(start, GROUPS - RESIDUAL_SPAN) + probe / USERS * RESIDUAL_STRIDE;
      const auto h = [&](int step) { return channel_of(estimates, first + step, antenna, user); };
      entry = plus(plus(times(h(0), turn), times(h(2), conjugate(turn))), scaled(h(1), -2));
      entry = scaled(entry, 0.40824829f);  // one over the root of 6
    } else if (probe < SPARE) {
      entry = last.spare[index][probe][antenna];
    }
    entry = scaled(entry, found.scales[antenna]);
  });
  return vector;
}
