// Equalising, and then each user's phase tracking and max-log demapping.
#include "equalise.cuh"
#include "track.cuh"

// Silence lands on the inner points of a QAM, which can read as the all-zero code word.
constexpr float LEAST_POWER = UPLINK_BITS > 2 ? 0.1f : 0;

struct alignas(UPLINK_BITS == 6 ? 2 : UPLINK_BITS) PointLlrs {
  signed char bits[UPLINK_BITS];
};

// Without a count of CTAs, here and below, the compiler spills a few registers to fit one more.
extern "C" __global__ void __launch_bounds__(EqualiseTile::THREADS, 4)
    equalise_points(const Spectrum* __restrict__ spectrum, Points* __restrict__ out,
                    PART_PARAMETERS) {
  __shared__ Equaliser::Shared shared;
  spectrum = nth(spectrum, Equaliser::symbol()), out = nth(out, Equaliser::symbol());
  Parts parts = {PART_ARGUMENTS};
  equalise(shared, weights_of(parts, blockIdx.x), *spectrum)
      .store([&](int user) { return out->points[user] + subcarrier_of(0); },
             [](int, int, float2 sum) { return sum; });
}

// Returns the squared distance to the nearest point, in steps.
__device__ inline float demap_point(float2 symbol, float slope, PointLlrs& out) {
  PointLlrs llrs;
  float error = 0;
#pragma unroll
  for (int axis = 0; axis < 2; ++axis) {
    const float value = (axis ? symbol.y : symbol.x) * (1 / UplinkQam::STEP);
    error += UplinkQam::demap(value, [&](int i, float margin) {
      llrs.bits[2 * i + axis] = max(-LLR_CLIP, min(__float2int_rn(margin * slope), LLR_CLIP));
    });
  }
  out = llrs;
  return error;
}

// The LLRs of a user who sent nothing are erased. Grid: (user, symbol).
extern "C" __global__ void __launch_bounds__(DEMAP_THREADS, 4)
    demap_users(const Points* __restrict__ in, Demodulated* __restrict__ out,
#if TRACKED
                const float* __restrict__ first_phases, const float* __restrict__ last_phases,
                int first_symbol,
#endif
                PART_PARAMETERS) {
  constexpr float STEP_POWER = UplinkQam::STEP * UplinkQam::STEP;
  Parts parts = {PART_ARGUMENTS};
  in = nth(in, blockIdx.y), out = nth(out, blockIdx.y);
  const int user = blockIdx.x;
  const auto& sounding = weights_of(parts, 0).sounding;
  const int erased = sounding[Sounded::HAS_LEAK][user] > 0 ? DC_SUBCARRIER : -1;
  const auto point = [&](int subcarrier) {
    return subcarrier == erased ? float2{0, 0} : in->points[user][subcarrier];
  };
  const auto variance = [&](int group) { return weights_of(parts, group).variance[user]; };
  using Own = Tracker<decltype(point), decltype(variance)>;
  __shared__ Own::Shared shared;

  const float anchor = TRACKED ? 0 : user % GROUP_SIZE - MIDDLE;
  Line first = {-sounding[Sounded::SLOPE][user] * anchor, sounding[Sounded::SLOPE][user]};
#if TRACKED
  const float drift = last_phases[user] - first_phases[user];
  const float elapsed = (first_symbol + blockIdx.y) * PER_PILOT_SPAN;
  first.phase = first_phases[user] + elapsed * (drift - nearest(drift, 2 * PI));
#endif
  const Tracked tracked = Own{shared, point, variance}.track(first, anchor);

  // A thread has only a few bytes of LLRs, which meet in shared memory and leave in sectors.
  alignas(16) __shared__ PointLlrs llrs[DEMAP_THREADS];
  float totals[3 + SUMMED] = {};  // the error, variance and power, and `Sounded`'s first rows
  float2 undo = tracked.applied.undoing(threadIdx.x % GROUP_SIZE);
  for (int start = 0; start < SUBCARRIERS; start += DEMAP_THREADS) {
    const int subcarrier = start + threadIdx.x;
    llrs[threadIdx.x] = {};
    if (subcarrier < SUBCARRIERS) {
      if (DEMAP_THREADS % GROUP_SIZE != 0) undo = tracked.applied.undoing(subcarrier % GROUP_SIZE);
      const float2 symbol = times(point(subcarrier), undo);
      const float slope = 4 * LLR_SCALE * STEP_POWER / variance(subcarrier / GROUP_SIZE);
      if (KEEP_SYMBOLS) out->symbols[user][subcarrier] = symbol;
      const float own = subcarrier == erased ? 0 : fminf(slope, STEEPEST);
      totals[0] += demap_point(symbol, own, llrs[threadIdx.x]), totals[2] += power(symbol);
    }
    __syncthreads();
    const int bit = start * UPLINK_BITS + 16 * threadIdx.x;
    if (16 * threadIdx.x < DEMAP_THREADS * UPLINK_BITS && bit < SOFT_PITCH)
      reinterpret_cast<uint4&>(out->llr[user][bit]) = reinterpret_cast<uint4*>(llrs)[threadIdx.x];
    __syncthreads();
  }
  for (int group = threadIdx.x; group < GROUPS; group += DEMAP_THREADS) {
    totals[1] += variance(group);
#pragma unroll
    for (int row = 0; row < SUMMED; ++row)
      totals[3 + row] += weights_of(parts, group).sounding[row][user];
  }
  shared.sums.add(totals);

  Summary& summary = out->summary;
  if (threadIdx.x == 0) {
    summary.decision_error[user] = totals[0] * (STEP_POWER / SUBCARRIERS);
    summary.noise[user] = totals[1] / GROUPS, summary.power[user] = totals[2] / SUBCARRIERS;
    summary.tracking[Tracking::UNDONE][user] = tracked.applied.phase;
    summary.tracking[Tracking::PHASE][user] = tracked.measured.phase;
    summary.tracking[Tracking::SLOPE][user] = tracked.measured.slope;
    summary.tracking[Tracking::IS_KNOWN][user] = tracked.is_known;
#if TRACKED
    const float turned = tracked.measured.phase - first_phases[user];
    summary.tracking[Tracking::DRIFT][user] = turned / (first_symbol + int(blockIdx.y));
#else
    summary.tracking[Tracking::DRIFT][user] = 0;
#endif
#pragma unroll
    for (int row = 0; row < SUMMED; ++row) summary.sounding[row][user] = totals[3 + row];
  } else if (SUMMED <= threadIdx.x && threadIdx.x < SOUNDED_ROWS) {
    summary.sounding[threadIdx.x][user] = sounding[threadIdx.x][user];
  }
  if (user == 0 && threadIdx.x < WARP) {
    const int singular = count_singular(parts);
    if (threadIdx.x == 0) summary.singular_groups = singular;
  }
  if (totals[2] > LEAST_POWER * SUBCARRIERS) return;
  for (int bit = 16 * threadIdx.x; bit < SOFT_PITCH; bit += 16 * DEMAP_THREADS)
    reinterpret_cast<uint4&>(out->llr[user][bit]) = {0, 0, 0, 0};
}
