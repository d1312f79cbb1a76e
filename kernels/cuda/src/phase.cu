// Each user's phase in a user-pilot symbol.
#include "equalise.cuh"

extern "C" __global__ void __launch_bounds__(EqualiseTile::THREADS)
    equalise_pilots(const Spectrum* __restrict__ spectrum, const UserPilots* __restrict__ pilots,
                    TileSums* __restrict__ turns, PART_PARAMETERS) {
  __shared__ Equaliser::Shared shared;
  spectrum = nth(spectrum, Equaliser::symbol()), turns = nth(turns, Equaliser::symbol());
  Parts parts = {PART_ARGUMENTS};
  const Equaliser symbols = equalise(shared, weights_of(parts, blockIdx.x), *spectrum);
#pragma unroll
  for (int r = 0; r < EqualiseTile::OWN_ROWS; ++r) {
    float2 sum = {0, 0};
    symbols.each_in_row(r, [&](int column, float2 symbol) {
      const float size = sqrtf(power(symbol));
      const float2 sent = pilots->at(Equaliser::row(r), subcarrier_of(column));
      add_product(sum, scaled(symbol, size > 0 ? 1 / size : 0), conjugate(sent));
    });
    turns->put(r, sum);
  }
}

// Grid: (user, symbol).
extern "C" __global__ void __launch_bounds__(WARP)
    measure_phase(const TileSums* __restrict__ turns, float* __restrict__ phases) {
  const float2 turn = nth(turns, blockIdx.y)->total(blockIdx.x);
  if (threadIdx.x == 0) nth(phases, blockIdx.y, 4 * USERS)[blockIdx.x] = atan2f(turn.y, turn.x);
}
