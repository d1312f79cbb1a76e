// Each subband's covariance of noise and interference, as interference.py fits it.
//
// A thread has one element of the DM-RS symbols. For sums over the elements, a warp has an antenna.
#include "sounding.cuh"

constexpr int ELEMENTS = PILOT_ROWS * SUBBAND;

struct NoiseFit {
  float2 direction[ANTENNAS], factor[ELEMENTS];
  float levels[ANTENNAS], powers[ANTENNAS];
  Cta<NOISE_THREADS> cta;

  using Rest = float2[ANTENNAS][ELEMENTS];

  template <class Term>
  __device__ auto over_antennas(Term term) {
    float sum = 0;
    for (int antenna = threadIdx.x; antenna < ANTENNAS; antenna += NOISE_THREADS) sum += term(antenna);
    return cta.sum(sum);
  }

  // put(antenna, the sum of term(antenna, element)), in one thread for each antenna.
  template <class Term, class Put>
  __device__ void over_elements(Term term, Put put) {
    __syncthreads();
    for (int antenna = threadIdx.x / WARP; antenna < ANTENNAS; antenna += NOISE_THREADS / WARP) {
      float2 sum = {0, 0};
      for (int element = threadIdx.x % WARP; element < ELEMENTS; element += WARP) sum = plus(sum, term(antenna, element));
      sum = {sum_lanes(sum.x), sum_lanes(sum.y)};
      if (threadIdx.x % WARP == 0) put(antenna, sum);
    }
    __syncthreads();
  }

  __device__ void measure(const Rest& rest, float samples) {
    over_elements([&](int antenna, int element) { return float2{power(rest[antenna][element]), 0}; },
                  [&](int antenna, float2 sum) { powers[antenna] = sum.x / samples; });
  }

  // From each antenna's power to its level.
  __device__ void even_out(float samples) {
    samples = fmaxf(samples, 1);
    const auto own = [&](int antenna) { return fmaxf(powers[antenna], ROUNDING_NOISE); };
    const float mean = over_antennas(own) / ANTENNAS;
    const float typical = exponential(over_antennas([&](int antenna) { return natural_log(own(antenna)); }) / ANTENNAS);
    const bool differ = 2 * samples * ANTENNAS * natural_log(mean / typical) > UNEQUAL_ABOVE;
    for (int antenna = threadIdx.x; antenna < ANTENNAS; antenna += NOISE_THREADS)
      levels[antenna] = differ ? own(antenna) + typical / samples : mean;
    __syncthreads();
  }

  // Steps of the power method towards the strongest direction. Returns the power along it.
  __device__ float power_steps(const Rest& rest) {
    float2 own = {0, 0};
#pragma unroll 1
    for (int step = 0; step < POWER_STEPS; ++step) {
      over_elements([&](int antenna, int element) { return times(rest[antenna][element], conjugate(factor[element])); },
                    [&](int antenna, float2 sum) { direction[antenna] = sum; });
      const float size = sqrtf(over_antennas([&](int antenna) { return power(direction[antenna]); }) + 1e-30f);
      for (int antenna = threadIdx.x; antenna < ANTENNAS; antenna += NOISE_THREADS)
        direction[antenna] = scaled(direction[antenna], 1 / size);
      __syncthreads();
      if (threadIdx.x >= ELEMENTS) continue;
      own = {0, 0};
      for (int antenna = 0; antenna < ANTENNAS; ++antenna) add_product(own, conjugate(direction[antenna]), rest[antenna][threadIdx.x]);
      factor[threadIdx.x] = own;
    }
    return cta.sum(power(own));
  }

  // Writes the interferers' unit vectors into the noise's directions. Returns their count.
  __device__ int find_directions(Rest& rest, float samples, Noise& noise, float* strengths) {
    const int own = threadIdx.x < ELEMENTS ? ANTENNAS : 0;
    int found = 0;
#pragma unroll 1
    for (; found < min(MOST_INTERFERERS, ANTENNAS - 1) && found < samples - LEAST_LEFT; ++found) {
      float2 sum = {0, 0};
      float total = 0;
      for (int antenna = 0; antenna < own; ++antenna)
        sum = plus(sum, rest[antenna][threadIdx.x]), total += power(rest[antenna][threadIdx.x]);
      if (own) factor[threadIdx.x] = sum;
      total = cta.sum(total);
      const float others = (ANTENNAS - found - 1) * (samples - found - 1), sides = sqrtf(ANTENNAS - found) + sqrtf(samples - found);
      float strongest = power_steps(rest);
      if (!(strongest * others > (total - strongest) * sides * sides * (1 + 3 / sqrtf(others)))) break;
      strongest = power_steps(rest);
      for (int antenna = 0; antenna < own; ++antenna)
        add_product(rest[antenna][threadIdx.x], scaled(direction[antenna], -1), factor[threadIdx.x]);
      for (int antenna = threadIdx.x; antenna < ANTENNAS; antenna += NOISE_THREADS) noise.directions[found][antenna] = direction[antenna];
      if (threadIdx.x == 0) strengths[found] = strongest / samples;
      __syncthreads();
    }
    return found;
  }
};

// Fits a subband's noise, if any of its pairs was filtered in this pass. Grid: (subband).
extern "C" __global__ void __launch_bounds__(NOISE_THREADS, 1)
    fit_noise(const char* __restrict__ tables, const Control* __restrict__ control, int number, int again,
              Sounding* sounding) {
  __shared__ NoiseFit fit;
  __shared__ float strengths[MOST_INTERFERERS];
  const Part part(tables, control, number);
  const int start = blockIdx.x * SUBBAND, row = threadIdx.x / SUBBAND, place = start + threadIdx.x % SUBBAND, dc = DC - part.first;
  bool is_due = false;
  for (int index = 0; index < part.pairs(); ++index) {
    const Pair& pair = part.pair(index);
    is_due |= sounding->is_due[index] && pair.own_first - part.first < start + SUBBAND && start < pair.own_stop - part.first;
  }
  if (!is_due) return;
  const bool is_element = threadIdx.x < ELEMENTS, counts = is_element && place != dc;
  const float samples = fmaxf(fit.cta.sum(counts ? sounding->samples[row][place] : 0), LEAST_SAMPLES);
  NoiseFit::Rest& rest = sounding->rest[blockIdx.x];
  Noise& noise = sounding->noise[blockIdx.x];
  const auto load = [&](bool scales) {
    for (int antenna = 0; antenna < (is_element ? ANTENNAS : 0); ++antenna)
      rest[antenna][threadIdx.x] = scaled(sounding->residual[row][antenna][place], !counts ? 0 : scales ? 1 / sqrtf(fit.levels[antenna]) : 1);
  };
  load(false);
  fit.measure(rest, samples);
  int found = 0;
  float white = 1;
#pragma unroll 1
  for (int round = 1;; ++round) {
    fit.even_out(samples - found);
    load(true);
    if (!(found = fit.find_directions(rest, samples, noise, strengths))) break;
    fit.measure(rest, samples - found);
    if (round == ROUNDS) {
      float loudest = 0;
      for (float level : fit.levels) loudest = fmaxf(loudest, level);
      white = fmaxf(fit.over_antennas([&](int antenna) { return fit.powers[antenna]; }) / (ANTENNAS - found), ROUNDING_NOISE / loudest);
      break;
    }
    for (int antenna = threadIdx.x; antenna < ANTENNAS; antenna += NOISE_THREADS) {
      float kept = 1;
      for (int n = 0; n < found; ++n) kept -= power(noise.directions[n][antenna]);
      fit.powers[antenna] *= fit.levels[antenna] / fmaxf(kept, 0.1f);
    }
  }
  for (int antenna = threadIdx.x; antenna < ANTENNAS; antenna += NOISE_THREADS) {
    const float scale = noise.scale[antenna] = 1 / (white * fit.levels[antenna]);
    for (int n = 0; n < found; ++n)
      noise.directions[n][antenna] = scaled(noise.directions[n][antenna], sqrtf(scale * (1 - clipped(white / strengths[n], DEEPEST_NULL, 1))));
  }
  if (threadIdx.x == 0) noise.count = found;
  if (again || dc < start || dc >= start + SUBBAND || DC >= part.stop) return;

  // Tests for carrier leakage. If there is any, each pilot on DC becomes its prediction from the
  // other pilots.
  __syncthreads();
  const bool is_on_dc = is_element && place == dc && sounding->heard[row][place];
  float strength = 0;
  for (int n = -1; n < (is_on_dc ? found : -1); ++n) {
    float2 along = {0, 0};
    for (int antenna = 0; antenna < ANTENNAS; ++antenna) {
      const float2 value = sounding->residual[row][antenna][place];
      if (n < 0) strength += noise.scale[antenna] * power(value);
      if (n >= 0) add_product(along, conjugate(noise.directions[n][antenna]), value);
    }
    strength -= power(along);
  }
  const float2 sums = fit.cta.sum(float2{strength, float(is_on_dc) * ANTENNAS});
  if (!(samples * ANTENNAS > LEAST_LEFT && sums.x > (sums.y + 8 * sqrtf(sums.y)) * (1 + 8 / (samples * ANTENNAS)))) return;
  if (threadIdx.x == 0) sounding->leaks = 1;
  for (int antenna = 0; antenna < (is_on_dc && sounding->unexplained[row] > 0 ? ANTENNAS : 0); ++antenna) {
    float2& pilot = sounding->pilots[row][antenna][place + MARGIN];
    pilot = minus(pilot, scaled(sounding->residual[row][antenna][place], 1 / sounding->unexplained[row]));
  }
}
