// Each symbol's phase and the quality of a user's points, as tracking.py defines them.
#include "heard.cuh"

constexpr int TRIED = 2 * TURN_STEPS + 1;

// A thread has one point of each symbol's sample. One that has none gets a negative variance.
struct Tracker {
  struct Shared {
    Cta<TRACK_THREADS> cta;
    float2 fourth[SYMBOLS], measured[SYMBOLS];
    float sums[TRIED];
  };

  Shared& shared;
  const Heard& heard;
  const User& user;
  const Demapping* scratch;
  const int number, bits = max(user.bits, 2), levels = 1 << bits;  // BPSK's points are two of QPSK's
  const float step = sqrtf(1.5f / (levels - 1)), fourth_moment = -(0.6f * levels + 0.6f) / (levels - 1);

  __device__ Point sample(int symbol) const {
    const int row = threadIdx.x / PRB, prb = symbol % user.sample_stride + row / user.layers * user.sample_stride;
    const int subcarrier = user.first + prb * PRB + threadIdx.x % PRB;
    if (prb * PRB >= user.width || element_of(user, symbol, subcarrier) < 0) return {{0, 0}, -1};
    return heard.point(scratch, user, number, user.rows[row % user.layers], symbol, subcarrier);
  }

  __device__ float2 nearest(float2 value) const {
    const float most = (1 << bits / 2) - 1;
    const auto level = [&](float x) { return step * clipped(2 * floorf(x / (2 * step)) + 1, -most, most); };
    return {level(value.x), level(value.y)};
  }

  // It returns the likeliest turn, and the information on it.
  __device__ float2 blind_turn(float pilots_at) const {
    float weights = 0, squares = 0;
#pragma unroll 1
    for (int symbol = 0; symbol < SYMBOLS; ++symbol) {
      const auto [value, variance] = sample(symbol);
      const float share = variance < 0 ? 0 : 1 / (1 + variance);
      const float2 root = scaled(times(value, value), share * share / fmaxf(power(value) * share / LARGEST_POWER, 1));
      const float2 term = times(root, root), sum = shared.cta.sum(term);
      weights += share * share * share * share, squares += power(term);
      if (threadIdx.x == 0) shared.fourth[symbol] = scaled(sum, -1);
    }
    const float2 totals = shared.cta.sum(float2{weights, squares});
    const auto at_turn = [&](int symbol, float turn) { return times(shared.fourth[symbol], rotated(-4 * turn * (symbol - pilots_at))); };
    const auto tried = [](int n) { return TURN_STEP * (n - TURN_STEPS); };
    if (threadIdx.x < TRIED) {
      float sum = 0;
      for (int symbol = 0; symbol < SYMBOLS; ++symbol) sum += at_turn(symbol, tried(threadIdx.x)).x;
      shared.sums[threadIdx.x] = sum;
    }
    __syncthreads();
    float most = 0;
    for (float sum : shared.sums) most = fmaxf(most, sum);
    const float scale = fminf(most, -2 * fourth_moment * totals.x) / (totals.y + 1e-20f);
    const auto score = [&](int n) { return scale * shared.sums[n] - tried(n) * tried(n) / (2 * USUAL_TURN * USUAL_TURN); };
    int best = 0;
    for (int n = 1; n < TRIED; ++n) best = score(n) > score(best) ? n : best;
    const float turn = score(best) > score(TURN_STEPS) + LEAST_EVIDENCE ? tried(best) : 0;
    float curvature = 0, slope = 0;
#pragma unroll 1
    for (int symbol = 0; symbol < SYMBOLS; ++symbol) {
      const float2 own = scaled(at_turn(symbol, turn), 4 * scale * (symbol - pilots_at));
      curvature += 4 * own.x * (symbol - pilots_at), slope += own.y;
    }
    const float information = fmaxf(curvature, 0) + 1 / (USUAL_TURN * USUAL_TURN);
    return {turn + (turn == 0 ? 0 : clipped(slope / information, -TURN_STEP, TURN_STEP)), information};
  }

  __device__ float find_turn() const {
    const int twice = 2 * user.dmrs_symbols[0] + user.dmrs_length - 1;
    auto [turn, known] = blind_turn(0.5f * twice);
#pragma unroll 1
    for (int n = 1; n < 4 * SYMBOLS; ++n) {  // outwards in half symbols, the earlier side first
      const int apart = n % 2 ? n / 2 : -n / 2, symbol = (twice + apart) / 2;
      if ((twice + apart) % 2 || symbol < 0 || symbol >= SYMBOLS) continue;
      const auto [value, variance] = sample(symbol);
      const float time = 0.5f * apart, trust = variance < 0 ? 0 : 2 / (variance + LEAST_DOUBT / (levels - 1));
      const float2 back = times(value, rotated(-turn * time)), point = nearest(back);
      const float2 sums = shared.cta.sum(float2{trust * power(point), trust * times(back, conjugate(point)).y});
      known += time * time * sums.x;
      turn += time * sums.y / known;
    }
    return turn;
  }

  // What PT-RS adds to the phase of one symbol, beyond phase(symbol).
  template <class Phase>
  __device__ float2 common_phase(const Control* control, int own, Phase phase) const {
    const auto unit = [](float2 value) { return power(value) > 0 ? scaled(value, 1 / sqrtf(power(value))) : float2{1, 0}; };
    const int subcarrier = user.ptrs_first + threadIdx.x * user.ptrs_pitch;
    const bool is_pilot = int(threadIdx.x) < user.ptrs_count;
    const float2 sent = is_pilot ? dmrs_point(heard.tables, control, user, user.dmrs_symbols[0], subcarrier) : float2{0, 0};
#pragma unroll 1
    for (int symbol = 0; symbol < SYMBOLS; ++symbol) {
      const Point point = is_pilot && user.ptrs_symbols >> symbol & 1 ? heard.point(user.rows[0], symbol, subcarrier) : Point{{0, 0}, 1};
      const float2 sum = shared.cta.sum(scaled(times(point.value, conjugate(sent)), 1 / point.variance));
      if (threadIdx.x == 0) shared.measured[symbol] = unit(times(sum, conjugate(phase(symbol))));
    }
    __syncthreads();
    int known = user.ptrs_symbols, before = -1, after = -1;
    for (int i = 0; i < (FOLLOWS || user.occasions == 1 ? user.occasions : 0); ++i) known |= 2 * user.dmrs_length - 1 << user.dmrs_symbols[i];
    for (int other = 0; other < SYMBOLS; ++other)
      if (known >> other & 1) before = other <= own || before < 0 ? other : before, after = after < own ? other : after;
    const float share = clipped(float(own - before) / max(after - before, 1), 0, 1);
    return unit(plus(scaled(shared.measured[before], 1 - share), scaled(shared.measured[after], share)));
  }

  __device__ void judge(const float2* turns, Measured& out) const {
    const float blind = 1.0f / (levels - 1);
    float2 errors = {0, 0}, powers = {0, 0}, fourths = {0, 0}, shares = {0, 0};
#pragma unroll 1
    for (int symbol = 0; symbol < SYMBOLS; ++symbol) {
      const auto [value, variance] = sample(symbol);
      if (variance < 0) continue;
      shares = plus(shares, {log2f(variance / (1 + variance) * (1 - 1.0f / levels) + 1.0f / levels), 1});
      if (variance >= HEARD_BELOW) continue;
      const float2 x = times(value, conjugate(turns[symbol])), square = times(x, x);
      errors = plus(errors, {power(minus(x, nearest(x))), variance / sqrtf(1 + variance * variance / (blind * blind))});
      powers = plus(powers, {variance, power(x)}), fourths = plus(fourths, {times(square, square).x / fourth_moment, 1});
    }
    errors = shared.cta.sum(errors), powers = shared.cta.sum(powers);
    fourths = shared.cta.sum(fourths), shares = shared.cta.sum(shares);
    const float count = fourths.y, log_share = shares.x / shares.y;
    if (threadIdx.x) return;
    out = count ? Measured{errors.x / count, errors.y / count, powers.x / count, powers.y / count, fourths.x / count, log_share, count}
                : Measured{1, blind, UNHEARD_VARIANCE, 0, 0, log_share, 0};
  }
};

// Grid: (user of the part).
extern "C" __global__ void __launch_bounds__(TRACK_THREADS, 1)
    track_users(const char* __restrict__ tables, const Control* __restrict__ control, int part, Demapping* scratch,
                Measured* out, PART_PARAMETERS) {
  __shared__ Tracker::Shared shared;
  const int number = control->up_starts[part] + blockIdx.x;
  if (number >= control->up_starts[part + 1]) return;
  const User& user = control->up[number];
  const Heard heard = {tables, {PART_ARGUMENTS}};
  const Tracker tracker = {shared, heard, user, scratch, number};
  const float turn = user.occasions == 1 ? tracker.find_turn() : 0;
  const auto phase = [&](int symbol) { return rotated(turn * (symbol - time_of(user, 0))); };
  const int own = threadIdx.x % SYMBOLS;
  const float2 common = user.ptrs_symbols ? tracker.common_phase(control, own, phase) : float2{1, 0};
  if (threadIdx.x < SYMBOLS) scratch->turns[number][own] = times(phase(own), common);
  __syncthreads();
  tracker.judge(scratch->turns[number], out[number]);
  if (threadIdx.x) return;
  out[number].turn = turn;
  for (int index = 0; index < PARTS; ++index) {
    const int width = min(part_start(tables, index + 1), user.first + user.width) - max(part_start(tables, index), user.first);
    if (width <= 0) continue;
    const Motion& motion = pick(heard.parts, index)->motions[number];
    const float share = float(width) / user.width;
    out[number].turn += share * motion.turn, out[number].delay += share * motion.delay;
    out[number].channel_signal += share * motion.signal, out[number].channel_noise += share * motion.noise;
  }
}
