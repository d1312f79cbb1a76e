// Decides what interference there is, and whitens each group's channel against it.
#include "probes.cuh"

struct Choice {
  int probes;  // 0 if there is no interference
  bool is_guard;
  float noise, floor;
};

// Per antenna: the probes' whole power, and its white part.
template <class Test>
__device__ inline float2 powers_of(const Findings& found, int first, int sets) {
  float2 sum = {0, 0};
  for (int set = first; set < first + sets; ++set) sum = plus(sum, found.energies[set]);
  const float count = sets * (Test::PROBES - Test::PROJECTED);
  return {sum.x / (count * ARRAY_SIZE), sum.y / (count * (ARRAY_SIZE - Test::PROJECTED))};
}

__device__ inline Choice choose_probes(const Findings& found, bool is_raw) {
  constexpr int FIRST_USERS = USERS < PROBES ? USERS : PROBES;
  float least = 0;
  for (int user = 0; user < FIRST_USERS; ++user) least += found.level[user] * (FAINT / FIRST_USERS);
  Choice choice = {0, false, found.noise, found.noise};
  if (GUARD_SETS > 0) {
    const float2 powers = powers_of<GuardTest>(found, 0, GUARD_SETS);
    const float floor = fmaxf(powers.y, ROUNDING_NOISE);
    if (powers.x > fmaxf(GuardTest::EXCESS * powers.y, least))
      choice = {PROBES, true, floor, floor};
  }
  if (BandTest::PROBES == 0 || (RESIDUAL_SPAN > 0 && !is_raw)) return choice;
  const float2 powers = powers_of<BandTest>(found, GUARD_SETS, SURVEYED_GROUPS);
  const float floor = fmaxf(powers.y, ROUNDING_NOISE);
  const bool is_swamped = RESIDUAL_SPAN > 0 && choice.is_guard && powers.y > 2 * choice.floor;
  if (powers.x > fmaxf(BandTest::EXCESS * powers.y, least) && !is_swamped)
    return {BandTest::PROBES, false, RESIDUAL_SPAN > 0 ? fminf(choice.noise, floor) : floor, floor};
  if (RESIDUAL_SPAN == 0 && !choice.is_guard && powers.x > BandTest::LOUDER * choice.noise)
    choice.noise = powers.x;
  return choice;
}

__device__ inline float pilot_slope(float level, float2 lag, bool is_clean) {
  const float samples = (is_clean ? ARRAY_SIZE : 1) * (GROUPS - 1.0f);
  const float least = LEAST_COHERENCE * level;
  return power(lag) > least * least ? sure_angle(level, lag, samples, SIGMAS) / GROUP_SIZE : 0;
}

// With T for the whitening, T H goes where the weights will be, and T' T H into the system.
// Grid: (group in the parts). `served` is by user.
extern "C" __global__ void __launch_bounds__(PROBE_THREADS, 1)
    whiten_channel(const Findings* __restrict__ found, GroupSystem* systems,
                   GroupWeights* __restrict__ part, int first_group,
                   const unsigned char* __restrict__ served, ESTIMATE_PARAMETERS) {
  __shared__ float factors[PROBES];
  Estimates estimates = {ESTIMATE_ARGUMENTS};
  GroupSystem& system = systems[blockIdx.x];
  GroupWeights& out = part[blockIdx.x];
  const int group = first_group + blockIdx.x, warp = threadIdx.x / WARP;
  float share = 0, leaks = 0, leak_error = 0;
#pragma unroll
  for (int pilot = 0; pilot < PILOTS; ++pilot) {
    share += estimates[pilot]->error_share, leaks += estimates[pilot]->has_leak;
    leak_error += estimates[pilot]->leak_error;
  }
  share /= PILOTS;
  const Choice choice = choose_probes(*found, share == 1);
  const bool whitens = choice.probes > 0 || found->is_scaled || STREAMS < USERS;
  if (threadIdx.x == 0) {
    system.is_whitened = whitens, system.noise = choice.noise;
    system.estimates = share * STREAMS;
    system.leak_error = DC_SIDE > 0 && group == DC_SUBCARRIER / GROUP_SIZE ? leak_error : 0;
  }
  const bool reports = group == GROUPS * part_of(group) / ZF_PARTS;
  for (int user = threadIdx.x; user < USERS; user += PROBE_THREADS) {
    system.is_served[user] = STREAMS == USERS || served[user];
    if (!reports) continue;
    const auto row = [&](int index) -> float& { return out.sounding[index][user]; };
    const float2 lag = found->lag[user];
    row(Sounded::LEVEL) = found->level[user] / choice.noise;
    row(Sounded::LAG_REAL) = lag.x / choice.noise, row(Sounded::LAG_IMAG) = lag.y / choice.noise;
    row(Sounded::FAR_LAG) = found->far_lag[user] / choice.noise;
    row(Sounded::SLOPE) = pilot_slope(found->level[user], lag, choice.probes == 0);
    row(Sounded::NOISE) = choice.noise, row(Sounded::ERROR_SHARE) = share;
    row(Sounded::HAS_LEAK) = leaks > 0, row(Sounded::IS_INTERFERED) = choice.probes > 0;
    row(Sounded::GROUPS) = GROUPS;
  }
  if (!whitens) return;

  if (choice.probes > 0) {
    const int index = choice.is_guard ? group % max(GUARD_SETS, 1) : group;
    const float loading = choice.floor * (choice.probes + ARRAY_SIZE);
    Vector probe = probe_of(estimates, *found, choice.is_guard, index);
    for (int step = 0; step < choice.probes; ++step) {
      const float root = sqrtf(1 + probe.energy() / loading);
      if (warp == step) {
        probe.each([&](int antenna, float2 entry) { system.probes[step][antenna] = entry; });
        if (threadIdx.x % WARP == 0) factors[step] = 1 / (loading * root * (root + 1));
      }
      __syncthreads();
      probe.reflect(system.probes[step], factors[step]);
    }
  }
  for (int user = warp; user < USERS; user += PROBES) {
    const float gain = STREAMS == USERS || served[user];
    Vector h;
    h.each([&](int antenna, float2& entry) {
      entry = scaled(channel_of(estimates, group, antenna, user), gain * found->scales[antenna]);
    });
    for (int step = 0; step < choice.probes; ++step) h.reflect(system.probes[step], factors[step]);
    h.each([&](int antenna, float2 entry) { out.matrix[antenna][user] = entry; });
    for (int step = choice.probes; step-- > 0;) h.reflect(system.probes[step], factors[step]);
    h.each([&](int antenna, float2 entry) {
      system.twice_whitened[antenna][user] = scaled(entry, found->scales[antenna]);
    });
  }
}
