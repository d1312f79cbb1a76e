// Equalising, fused with phase tracking and max-log demapping.
#include "equalise.cuh"
#include "qam.cuh"

using UplinkQam = AgoraQam<UPLINK_BITS>;

// Silence lands on the inner points of a QAM, which can read as the all-zero code word.
constexpr float LEAST_POWER = UPLINK_BITS > 2 ? 0.1f : 0;

struct alignas(UPLINK_BITS == 6 ? 2 : UPLINK_BITS) PointLlrs {
  signed char bits[UPLINK_BITS];
};

// The largest power of two, up to 16, that divides both.
constexpr int common_unit(int a, int b) { return (a | b | 16) & -(a | b | 16); }

// A tile's LLRs. A thread has only a few bytes of each user's, so they meet in shared memory and
// leave in whole sectors.
struct TileLlrs {
  static constexpr int GROUP_BYTES = GROUP_SIZE * UPLINK_BITS;
  static constexpr int ROW_BYTES = EqualiseTile::COLUMNS * UPLINK_BITS;
  static constexpr int UNIT = common_unit(GROUP_BYTES, ROW_BYTES), ROW_UNITS = ROW_BYTES / UNIT;
  struct alignas(UNIT) Unit {
    short halves[UNIT / 2];
  };
  alignas(16) PointLlrs points[EqualiseTile::ROWS][EqualiseTile::COLUMNS];

  __device__ void store(Demodulated& out) const {
    constexpr int UNITS = EqualiseTile::ROWS * ROW_UNITS;
#pragma unroll
    for (int n = 0; n < pieces(UNITS, EqualiseTile::THREADS); ++n) {
      const int unit = n * EqualiseTile::THREADS + threadIdx.x;
      const int user = Equaliser::first_row() + unit / ROW_UNITS;
      const int bit = Equaliser::column_tile() * ROW_BYTES + unit % ROW_UNITS * UNIT;
      if (unit < UNITS && user < USERS && bit < GROUP_BYTES)
        reinterpret_cast<Unit&>(out.llr[user][blockIdx.x * GROUP_BYTES + bit]) =
            reinterpret_cast<const Unit*>(points)[unit];
    }
  }
};

// What undoes the drift from the first phase to the last, carried on to `elapsed` times as far.
__device__ inline float2 undo_drift(float first, float last, float elapsed) {
  constexpr float PER_PI = 0.318309886f;
  float drift = (last - first) * PER_PI;
  drift -= 2 * rintf(drift / 2);
  float2 turn;
  sincospif(-(first * PER_PI + elapsed * drift), &turn.y, &turn.x);
  return turn;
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

extern "C" __global__ void __launch_bounds__(EqualiseTile::THREADS)
    equalise_demap(const Spectrum* __restrict__ spectrum, Demodulated* __restrict__ out,
                   TileSums* __restrict__ quality,
#if TRACKED
                   const float* __restrict__ first_phases, const float* __restrict__ last_phases,
                   int first_symbol,
#endif
                   PART_PARAMETERS) {
  constexpr float STEP_POWER = UplinkQam::STEP * UplinkQam::STEP;
  __shared__ union {
    Equaliser::Shared product;
    TileLlrs llrs;
  } shared;
  const int member = Equaliser::symbol();
  spectrum = nth(spectrum, member), out = nth(out, member), quality = nth(quality, member);
  Parts parts = {PART_ARGUMENTS};
  const GroupWeights& weights = weights_of(parts, blockIdx.x);
  const Equaliser symbols = equalise(shared.product, weights, *spectrum);
  __syncthreads();  // the LLRs take the product's place
#pragma unroll
  for (int r = 0; r < EqualiseTile::OWN_ROWS; ++r) {
    const int user = min(Equaliser::row(r), USERS - 1);
    const float slope = fminf(4 * LLR_SCALE * STEP_POWER / weights.variance[user], STEEPEST);
#if TRACKED
    const float elapsed = (first_symbol + member) * PER_PILOT_SPAN;
    const float2 turn = undo_drift(first_phases[user], last_phases[user], elapsed);
#endif
    float error = 0, heard = 0;
    symbols.each_in_row(r, [&](int column, float2 symbol) {
#if TRACKED
      symbol = times(symbol, turn);
#endif
      if (KEEP_SYMBOLS) out->symbols[user][subcarrier_of(column)] = symbol;
      auto& row = shared.llrs.points[Equaliser::own_row() + r];
      error += demap_point(symbol, slope, row[column - Equaliser::first_column()]);
      heard += power(symbol);
    });
    quality->put(r, {error * STEP_POWER, heard});
  }
  __syncthreads();
  shared.llrs.store(*out);
}

// Each user's means over the symbol. The LLRs of a user who sent nothing are erased.
// Grid: (user, symbol).
extern "C" __global__ void __launch_bounds__(WARP)
    summarise_users(const TileSums* __restrict__ quality, Demodulated* __restrict__ out,
                    PART_PARAMETERS) {
  Parts parts = {PART_ARGUMENTS};
  quality = nth(quality, blockIdx.y), out = nth(out, blockIdx.y);
  const int user = blockIdx.x;
  const float2 means = scaled(quality->total(user), 1.0f / SUBCARRIERS);
  float variance = 0;
#pragma unroll 4
  for (int group = threadIdx.x; group < GROUPS; group += WARP)
    variance += weights_of(parts, group).variance[user];
  variance = sum_lanes(variance) * (1.0f / GROUPS);
  if (threadIdx.x == 0)
    out->decision_error[user] = means.x, out->noise[user] = variance, out->power[user] = means.y;
  if (user == 0) {
    const int singular = count_singular(parts);
    if (threadIdx.x == 0) out->singular_groups = singular;
  }
  if (means.y > LEAST_POWER) return;
  for (int bit = 16 * threadIdx.x; bit < SOFT_PITCH; bit += 16 * WARP)
    reinterpret_cast<float4&>(out->llr[user][bit]) = {0, 0, 0, 0};
}
