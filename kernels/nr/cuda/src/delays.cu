// Each port's delay profile and SNR, as interpolation.py defines them.
#include "cleaning.cuh"

constexpr int DELAY_GROUPS = DELAY_THREADS / DELAY_BINS;  // each has every bin, and some of the looks

struct Profiler {
  float2 rows[MOST_LOOKS][LONGEST_LOOK / 2];
  float taper[LONGEST_LOOK / 4], shares[DELAY_GROUPS][2][DELAY_BINS], bins[2][DELAY_BINS];
  Cta<DELAY_THREADS> cta;

  __device__ static int bin() { return threadIdx.x % DELAY_BINS; }
  __device__ static float delay_of(float bin) { return DELAY_STEP * (bin - ZERO_BIN); }
  __device__ float sum_bins(float value) { return cta.sum(value) / DELAY_GROUPS; }

  // Writes both ports' periodograms to `bins`. Returns the count of looks.
  __device__ int periodograms(const Part& part, const Sounding& in, const Pair& pair, bool is_cleaned) {
    const User& user = part.control->up[pair.user];
    const int width = pair.stop - pair.first, span = min(width, LONGEST_LOOK), windows = pieces(width, span);
    const int count = 2 * span / pair_pitch(user), others = windows * user.occasions;
    const int looks = min(others * ANTENNAS, MOST_LOOKS);
    for (int i = threadIdx.x; i < looks * count; i += DELAY_THREADS) {
      const int look = i / count, pilot = i % count, other = look * others / looks;
      const int first = pair.first + min(other % windows * span, width - span) + pair.group * user.dmrs_type;
      const auto& pilots = (is_cleaned ? in.cleaned : in.pilots)[other / windows * user.dmrs_length + pair.time_cover];
      float2 sum = {0, 0};
#pragma unroll 1
      for (int antenna = look % ANTENNAS; antenna < ANTENNAS; antenna += MOST_LOOKS)
        sum = plus(sum, scaled(pilots[antenna][first + pilot_offset(user, pilot) - part.first + MARGIN],
                               count_ones(look & antenna / MOST_LOOKS) % 2 ? -1 : 1));
      rows[look][pilot] = sum;
    }
    if (int(threadIdx.x) < count / 2) {
      const float sine = turned(0.5f * (threadIdx.x + 1) / (count / 2 + 1)).y;
      taper[threadIdx.x] = width < WINDOW ? sine : sine * sine * sine;
    }
    __syncthreads();
    float powers[2] = {0, 0};
    for (int look = threadIdx.x / DELAY_BINS; look < looks; look += DELAY_GROUPS) {
      float2 sums[2] = {}, lag = {0, 0};
      float total = 1e-30f, both = 1e-30f;
      for (int pilot = 0; pilot < count; pilot += 2)
#pragma unroll
        for (int odd = 0; odd < 2; ++odd) {
          const int offset = pilot_offset(user, pilot + odd * (width >= WINDOW));
          const float2 own = rows[look][pilot + odd], tapered = scaled(own, taper[pilot / 2]);
          add_product(sums[odd], conjugate(at<float2>(part.tables, DELAYS_TABLE)[offset * DELAY_BINS + bin()]), tapered);
          total += power(tapered);
          if (pilot == 0) continue;
          add_product(lag, conjugate(rows[look][pilot + odd - 2]), own);
          both += power(rows[look][pilot + odd - 2]) + power(own);
        }
      total *= 1 + LEAST_UNLIKE - 2 * sqrtf(power(scaled(lag, 1 / both)));
      powers[0] += power(plus(sums[0], sums[1])) / total, powers[1] += power(minus(sums[0], sums[1])) / total;
    }
    shares[threadIdx.x / DELAY_BINS][0][bin()] = powers[0], shares[threadIdx.x / DELAY_BINS][1][bin()] = powers[1];
    __syncthreads();
    if (threadIdx.x < 2 * DELAY_BINS) {
      float sum = 0;
      for (const auto& share : shares) sum += share[threadIdx.x / DELAY_BINS][bin()];
      bins[threadIdx.x / DELAY_BINS][bin()] = sum / looks;
    }
    __syncthreads();
    return looks;
  }

  __device__ float falling_off(float delay, float decay) {
    const float late = delay_of(bin()) - delay, shape = exponential(-fmaxf(late, -EARLY_FALL * late) / decay);
    return shape / sum_bins(shape);
  }

  // Each of these sets the delay and the shape, and returns the SNR.
  __device__ float measure(const float (&own)[DELAY_BINS], int looks, int pitch, Port& port) {
    const float deviation = 1 / sqrtf(looks), value = own[bin()];
    float level = 1e30f;
    for (int first = 0; first < DELAY_BINS; first += QUIET_RUN) {
      float sum = 0;
      for (int i = 0; i < QUIET_RUN; ++i) sum += own[first + i];
      level = fminf(level, sum / QUIET_RUN + 1e-7f);
    }
    for (int round = 0; round < 2; ++round) {
      const bool is_quiet = value < level * (1 + NOISE_BELOW * deviation);
      const float2 sums = cta.sum(is_quiet ? float2{value, 1} : float2{0, 0});
      level = sums.x / sums.y + 1e-7f;
    }
    float path = value > level * (1 + PATH_ABOVE * deviation) ? value / level - 1 : 0;
    const float seen = sum_bins(path) + 1e-3f, delay = sum_bins(path * delay_of(bin())) / seen;
    path += fminf(seen * falling_off(delay, ASSUMED_DECAY), UNSEEN_PATHS * deviation);
    const float total = sum_bins(path);
    put(port, delay, path / total);
    return total * DELAY_STEP * pitch / 2;
  }

  __device__ float assume(const float (&own)[DELAY_BINS], int pilots, Port& port) {
    int peak = 1;
    for (int i = 2; i < DELAY_BINS - 1; ++i) peak = own[i] > own[peak] ? i : peak;
    const float before = own[peak - 1], after = own[peak + 1];
    const float delay = delay_of(peak + clipped((after - before) / fmaxf(4 * own[peak] - 2 * (before + after), 1e-9f), -0.5f, 0.5f));
    const float others = falling_off(delay, pilots > FEW_PILOTS ? ASSUMED_DECAY : DECAY_IF_FEW);
    put(port, delay, (fmaxf(1 - fabsf(delay_of(bin()) - delay) / DELAY_STEP, 0) + others) / 2);
    return ASSUMED_SNR;
  }

  __device__ static void put(Port& port, float delay, float shape) {
    if (threadIdx.x < DELAY_BINS) port.shape[bin()] = shape;
    if (threadIdx.x == 0) port.delay = delay;
  }
};

__device__ inline void choose_nodes(Port& port, float snr) {
  const float ignored = fminf(IGNORED_POWER / snr, 0.25f);
  int first = 0, last = DELAY_BINS - 1;
  float early = 0, late = 0;
  for (int i = 0; i < DELAY_BINS; ++i) {
    first += (early += port.shape[i]) < ignored;
    last -= (late += port.shape[DELAY_BINS - 1 - i]) < ignored;
  }
  port.snr = snr, port.middle = Profiler::delay_of(0.5f * (first + last));
  port.nodes = NODE_STEP * (1 + (last - first > BINS_FOR_FOUR) + (last - first > BINS_FOR_EIGHT));
}

// Fits each pair's profiles. With `again`, it instead finds the pairs whose filters were misled by
// interferers, leakage or a wrong SNR, and refits those. Grid: (pair).
extern "C" __global__ void __launch_bounds__(DELAY_THREADS, 1)
    model_pairs(const char* __restrict__ tables, const Control* __restrict__ control, int number, int again,
                Sounding* sounding) {
  __shared__ Profiler profiler;
  __shared__ float snrs[2];
  const Part part(tables, control, number);
  if (int(blockIdx.x) >= part.pairs()) return;
  const Pair& pair = part.pair(blockIdx.x);
  const User& user = control->up[pair.user];
  Port(&ports)[2] = sounding->ports[blockIdx.x];
  float2 powers = {0, 0};  // with and without interferers
  if (again && has_directions(part, *sounding, pair)) powers = profiler.cta.sum(clean_pilots(part, *sounding, pair));
  const bool is_hidden = powers.x > HIDDEN_ABOVE * powers.y;
  const bool measures = !again || is_hidden || (sounding->leaks && pair.group == 0 && pair.first <= DC && DC < pair.stop);
  const int looks = measures ? profiler.periodograms(part, *sounding, pair, is_hidden) : 0, width = pair.stop - pair.first;
  const int pilots = 2 * width / pair_pitch(user), used = (pair.users[0] >= 0) + (pair.users[1] >= 0);
  bool is_due = measures;
#pragma unroll 1
  for (int side = 0; side < 2; ++side) {
    if (pair.users[side] < 0) continue;
    float snr = 0;
    if (measures && width < WINDOW) snr = profiler.assume(profiler.bins[side], pilots, ports[side]);
    if (measures && width >= WINDOW) snr = profiler.measure(profiler.bins[side], looks, pair_pitch(user), ports[side]);
    if (is_hidden && width < WINDOW) snr = powers.y / (pilots * user.occasions * ANTENNAS * used);
    if (again && !is_hidden) {
      Sums sums;
      sums.add(part, *sounding, blockIdx.x, side);
      snr = profiler.cta.sum(sums.diagonal()) * pilot_gain(user) / (user.occasions * (pair.own_stop - pair.own_first));
    }
    snr = clipped(snr, LEAST_SNR, MOST_SNR);
    if (again) is_due |= fmaxf(snr / ports[side].snr, ports[side].snr / snr) > SNR_TOLERANCE;
    if (threadIdx.x == 0) snrs[side] = snr;
  }
  __syncthreads();
  if (threadIdx.x == 0) sounding->is_due[blockIdx.x] = is_due;
  if (threadIdx.x < 2 && is_due && pair.users[threadIdx.x] >= 0) choose_nodes(ports[threadIdx.x], snrs[threadIdx.x]);
}
