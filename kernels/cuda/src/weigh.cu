// Each group's unbiased weights, and their peak for the precoder.
#include "product.cuh"
#include "zf.cuh"

// The inverse is Hermitian, so the transpose of W is the conjugate of H (G + D)^-1.
extern "C" __global__ void __launch_bounds__(WeighTile::THREADS, 4)
    form_weights(const GroupSystem* __restrict__ systems, GroupWeights* __restrict__ part,
                 int first_group, ESTIMATE_PARAMETERS) {
  using Weigh = Product<WeighTile, Along::DEPTH>;
  __shared__ Weigh::Shared shared;
  Estimates estimates = {ESTIMATE_ARGUMENTS};
  const GroupSystem& system = systems[blockIdx.x];
  GroupWeights& out = part[blockIdx.x];
  const bool is_whitened = system.is_whitened;
  const auto channel = [&](int user, int antenna) {
    if (is_whitened) return system.twice_whitened[antenna][user];
    return channel_of(estimates, first_group + blockIdx.x, antenna, user);
  };
  const auto inverse = [&](int other, int user) { return system.matrix[other][user]; };
  Weigh product;
  if (!IS_MRC) product.multiply(shared, channel, inverse);

  float peak = 0;
  const auto weigh = [&](int antenna, int user, float2 sum) {
    const float2 biased = conjugate(IS_MRC ? channel(user, antenna) : sum);
    const float2 weight = scaled(biased, system.unbias[user]);
    peak = fmaxf(peak, power(weight));
    return weight;
  };
  product.store([&](int antenna) { return out.matrix[antenna]; }, weigh);
  peak = combine_lanes(peak, [](float a, float b) { return fmaxf(a, b); });
  if (threadIdx.x % WARP == 0) atomicMax(&out.peak, __float_as_int(peak));
}
