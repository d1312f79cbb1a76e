// One user's phase in a data symbol, as `reference.tracking`. The whole CTA works on it.
#pragma once
#include "angles.cuh"
#include "operands.cuh"
#include "qam.cuh"

using UplinkQam = AgoraQam<UPLINK_BITS>;

constexpr float MIDDLE = (GROUP_SIZE - 1) / 2.0f;
constexpr float SPREAD = (1.0f * GROUP_SIZE * GROUP_SIZE - 1) / 12;

__device__ inline float nearest(float value, float step) { return rintf(value / step) * step; }

struct Line {
  float phase, slope;

  __device__ Line operator+(Line other) const { return {phase + other.phase, slope + other.slope}; }
  __device__ float harm() const { return phase * phase + slope * slope * SPREAD; }
  __device__ float2 undoing(int place) const { return phasor(-phase - slope * (place - MIDDLE)); }
};

struct Tracked {
  Line applied, measured;
  bool is_known;
};

// `point(subcarrier)` is equalised, and `variance(group)` is its predicted error power.
template <class Point, class Variance>
struct Tracker {
  // Where groups are short, several threads share each place in them.
  static constexpr int SHARES = GROUP_SIZE < DEMAP_THREADS ? DEMAP_THREADS / GROUP_SIZE : 1;
  static constexpr int SLOPES = 2 * SLOPE_REACH + 1;

  struct Shared {
    float2 fourth[SHARES * GROUP_SIZE];
    float4 peaks[SLOPES];  // each slope's sum, and that of the terms times their places
    CtaSums<DEMAP_THREADS, 6> sums;
  };

  struct Sums {
    float fourth_noise, error, variance;
    Line residue;
  };

  Shared& shared;
  Point point;
  Variance variance;

  __device__ float weight(int group) const { return 1 / (variance(group) + Rules::WEIGHT_FLOOR); }

  __device__ static float decided(float value) {
    constexpr float STEP = UplinkQam::STEP, TOP = ((1 << UPLINK_BITS / 2) - 1) * STEP;
    return fmaxf(fminf((floorf(value / (2 * STEP)) * 2 + 1) * STEP, TOP), -TOP);
  }

  __device__ Sums add_up(Line line) const {
    float totals[6] = {};  // the fourth powers' noise, turn, tilt, energy, error and weight
    for (int slot = threadIdx.x; slot < SHARES * GROUP_SIZE; slot += DEMAP_THREADS) {
      const int place = slot % GROUP_SIZE;
      const float2 undo = line.undoing(place);
      float2 fourth = {0, 0};
      for (int group = slot / GROUP_SIZE; group < TRACKED_GROUPS; group += SHARES) {
        const float2 y = times(point(group * GROUP_SIZE + place), undo), square = times(y, y);
        const float2 error = {y.x - decided(y.x), y.y - decided(y.y)};
        const float trust = weight(group), size = power(y);
        totals[5] += trust;
        if (!(size < Rules::LARGEST_POWER)) continue;
        const float turn = trust * (y.x * error.y - y.y * error.x), large = trust * size * size;
        add_product(fourth, scaled(square, -trust), square);
        totals[0] += large * large, totals[1] += turn, totals[2] += turn * (place - MIDDLE);
        totals[3] += trust * size, totals[4] += trust * power(error);
      }
      shared.fourth[slot] = fourth;
    }
    shared.sums.add(totals);
    const float energy = fmaxf(totals[3], 1e-30f);
    const Line residue = {totals[1] / energy, totals[2] / energy / (SPREAD > 0 ? SPREAD : 1)};
    const float mean = TRACKED_GROUPS * GROUP_SIZE / totals[5] - Rules::WEIGHT_FLOOR;
    return {totals[0], totals[4] / totals[5], mean, residue};
  }

  // Call after `add_up`. Returns what to add to its line. `size` becomes the magnitude of the best
  // slope's sum, and `upright` the real part of the sum with no correction.
  __device__ Line fit_fourth(float anchor, float& size, float& upright) const {
    constexpr float UNIT = PI / GROUP_SIZE;
    if (SHARES > 1 && threadIdx.x < GROUP_SIZE) {
      float2 sum = {0, 0};
      for (int n = 0; n < SHARES; ++n) sum = plus(sum, shared.fourth[n * GROUP_SIZE + threadIdx.x]);
      shared.fourth[threadIdx.x] = sum;
    }
    __syncthreads();
    if (threadIdx.x < SLOPES) {
      const float slope = (int(threadIdx.x) - SLOPE_REACH) * UNIT;
      const float2 step = phasor(-slope);
      float2 turn = phasor(slope * MIDDLE), sum = {0, 0}, moment = {0, 0};
#pragma unroll 4
      for (int place = 0; place < GROUP_SIZE; ++place, turn = times(turn, step)) {
        const float2 term = times(shared.fourth[place], turn);
        sum = plus(sum, term), moment = plus(moment, scaled(term, place - MIDDLE));
      }
      shared.peaks[threadIdx.x] = {sum.x, sum.y, moment.x, moment.y};
    }
    __syncthreads();
    const auto peak_of = [&](int n) { return float2{shared.peaks[n].x, shared.peaks[n].y}; };
    int best = 0;
    for (int n = 1; n < SLOPES; ++n) best = power(peak_of(n)) > power(peak_of(best)) ? n : best;
    const float2 peak = peak_of(best), moment = {shared.peaks[best].z, shared.peaks[best].w};
    float newton = times(moment, conjugate(peak)).y / fmaxf(power(peak) * SPREAD, 1e-30f);
    newton = fmaxf(fminf(newton, UNIT), -UNIT);
    size = sqrtf(power(peak)) * (1 + newton * newton * (SPREAD / 2));
    upright = shared.peaks[SLOPE_REACH].x;
    const float slope = ((best - SLOPE_REACH) * UNIT + newton) / 4;
    const float at_anchor = atan2f(peak.y, peak.x) / 4 + slope * anchor;
    return {at_anchor - nearest(at_anchor, PI / 2) - slope * anchor, slope};
  }

  __device__ float padding_turn(Line line, bool is_locked, float least) const {
    constexpr int STOP = FIRST_PADDING + PADDING;
    float totals[5] = {};  // the points, their power, their weights, and the groups' squared
    for (int subcarrier = FIRST_PADDING + threadIdx.x; subcarrier < STOP;
         subcarrier += DEMAP_THREADS) {
      const int group = subcarrier / GROUP_SIZE, first = group * GROUP_SIZE;
      const float2 y = times(point(subcarrier), line.undoing(subcarrier - first));
      const float trust = weight(group);
      totals[0] += trust * y.x, totals[1] += trust * y.y, totals[2] += trust * power(y);
      totals[3] += trust;
      totals[4] += trust * trust * (min(first + GROUP_SIZE, STOP) - max(first, FIRST_PADDING));
    }
    shared.sums.add(totals);
    const float2 known = {PADDING_AXIS, PADDING_AXIS};
    const float2 mean = scaled({totals[0], totals[1]}, 1 / totals[3]);
    const float2 ratio = scaled(times(mean, conjugate(known)), 1 / power(known));
    const float usual = PADDING / totals[3] - Rules::WEIGHT_FLOOR;
    const float scatter = totals[2] / totals[3] - power(mean), exact = atan2f(ratio.y, ratio.x);
    const float turn = is_locked ? nearest(exact, PI / 2) : exact;
    const float miss = power(minus(ratio, phasor(turn))), count = totals[3] * totals[3] / totals[4];
    const float evidence = count * power(known) * (power(minus(ratio, {1, 0})) - miss);
    const bool fits = miss < Rules::PADDING_ERROR && scatter < 2 * usual + Rules::PADDING_SCATTER;
    const float doubt = fmaxf(fmaxf(scatter, usual), Rules::WORTHWHILE * Rules::WORTHWHILE);
    return fits && evidence > least * doubt ? turn : 0;
  }

  // Every thread has the same sums, and so takes the same branches.
  __device__ Tracked track(Line first, float anchor) const {
    Sums sums = add_up(first);
    float size, upright;
    const Line coarse = fit_fourth(anchor, size, upright);
    const bool is_heard = sums.fourth_noise > 0;
    const bool is_locked = size * size > Rules::LOCK * sums.fourth_noise;
    bool moves = is_locked && 4 * size * (size - upright) > Rules::EVIDENCE * sums.fourth_noise &&
                 coarse.harm() > Rules::WORTHWHILE * fmaxf(sums.error, sums.variance);
    const bool is_tried = is_heard && !is_locked && sums.error > Rules::WORSE * sums.variance;
    moves |= is_tried;
    Line line = moves ? first + coarse : first;
    if (PADDING > 0) {
      const float least = moves ? Rules::TURNED_LOCK : Rules::LOCK;
      const float turn = padding_turn(line, is_locked || is_tried, least);
      line.phase += turn, moves |= turn != 0;
    }
    if (moves) {
      const Sums after = add_up(line);
      moves = after.error <= (is_tried ? CONFIRMING : Rules::WORSE) * sums.error;
      if (moves) sums = after;
      else line = first;
    }
    constexpr float BY_CHANCE = Rules::EVIDENCE / (2.0f * TRACKED_GROUPS * GROUP_SIZE);
    const bool is_off = sums.residue.harm() > fmaxf(Rules::WORTHWHILE, BY_CHANCE) * sums.error;
    const bool is_clear = is_heard && sums.error < Rules::CLEAR / ((1 << UPLINK_BITS) - 1);
    const Line measured = line + (is_clear || moves || !is_locked ? sums.residue : coarse);
    return {moves || is_off ? line + sums.residue : line, measured, is_clear || is_locked || moves};
  }
};
