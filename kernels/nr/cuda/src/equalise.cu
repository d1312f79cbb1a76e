// Unbiased MMSE, without ever forming the weights.
#include "equalised.cuh"
#include "solve.cuh"

// Each warp adds up the whole band's, in the same order.
__device__ inline float band_noise(const Tile& tile, const TileChannel* channels) {
  const int each = tile.occasions * CHUNKS;
  float total = 0;
  for (int i = threadIdx.x % WARP; i < tile.band_tiles * each; i += WARP)
    total += channels[tile.band_first + i / each].quiet[i % each / CHUNKS][i % CHUNKS];
  return fmaxf(sum_lanes(total) * tile.noise_mean, ROUNDING_NOISE);
}

// Grid: (tile, span).
extern "C" __global__ void __launch_bounds__(TILE * EQUALISE_COLUMNS)
    equalise_tiles(const char* __restrict__ tables, const Tile* __restrict__ tiles,
                   const Control* __restrict__ control, const TileChannel* __restrict__ channels,
                   Equalised* __restrict__ out, SPECTRUM_PARAMETERS) {
  __shared__ Solver<EQUALISE_COLUMNS>::Shared shared;
  __shared__ float unbias[LAYERS][TILE], variance[LAYERS][TILE];
  const Tile& tile = tiles[blockIdx.x];
  if (int(blockIdx.y) >= tile.span_count) return;
  const Span& span = at<Span>(tables, tile.spans)[blockIdx.y];
  Solver<EQUALISE_COLUMNS> solver = {shared, tile, channels[blockIdx.x], span};
  const int lane = solver.lane, column = solver.column;
  const bool has_point = column >= LAYERS && column - LAYERS < span.count && lane < tile.width;
  const int symbol = span.symbols[has_point ? column - LAYERS : 0];
  Spectra spectra = {SPECTRUM_ARGUMENTS};
  const Spectrum* const spectrum = pick(spectra, symbol);
  const int bin = bin_of(tile.first + lane);
  solver.solve(band_noise(tile, channels) * span.noise_factor,
               [&](int antenna) { return has_point ? spectrum->bins[antenna][bin] : float2{0, 0}; });

  // A layer's gain is 1 - (G^-1 D), and its error power follows from that.
  if (column < tile.layers) {
    const float lost = fminf(fmaxf(solver.diagonal() * solver.loading, 0), 1);
    const float gain = fmaxf(1 - lost, 1 / UNHEARD_VARIANCE), error = lost / gain;
    const float kept = fmaxf(1 - error * span.shrinkage, LEAST_GAIN);
    unbias[column][lane] = 1 / (gain * kept);
    variance[column][lane] = fminf(error / (kept * kept), UNHEARD_VARIANCE);
  }
  __syncthreads();
  if (!has_point) return;
  const float2 turn = conjugate(turn_of(tables, control, symbol));
  solver.each_layer([&](int layer) {
    const int index = (symbol * LAYERS + layer) * UPLINK_WIDTH + tile.place + lane;
    out->points[index] = times(solver.rows[layer], scaled(turn, unbias[layer][lane]));
    out->variance[index] = variance[layer][lane];
  });
}
