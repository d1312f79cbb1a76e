// G = H'H for each group: the blocks on and below the diagonal.
#include "product.cuh"
#include "zf.cuh"

extern "C" __global__ void __launch_bounds__(GramTile::THREADS, 4)
    form_gram(GroupSystem* __restrict__ systems, const GroupWeights* __restrict__ part,
              int first_group, ESTIMATE_PARAMETERS) {
  using Gram = Product<GramTile, Along::ROWS>;
  __shared__ Gram::Shared shared;
  const int last_row = Gram::first_row() + GramTile::ROWS - 1;
  if (Gram::first_column() / INVERT_SIDE > last_row / INVERT_SIDE) return;

  Estimates estimates = {ESTIMATE_ARGUMENTS};
  const int group = first_group + blockIdx.x;
  const bool is_whitened = systems[blockIdx.x].is_whitened;
  const auto channel = [&](int antenna, int user) {
    if (is_whitened) return part[blockIdx.x].matrix[antenna][user];
    return channel_of(estimates, group, antenna, user);
  };
  Gram gram;
  gram.multiply(shared, [&](int antenna, int user) { return conjugate(channel(antenna, user)); },
                channel);
  GroupSystem& system = systems[blockIdx.x];
  gram.store([&](int row) { return system.matrix[row]; }, [](int, int, float2 sum) { return sum; });
}
