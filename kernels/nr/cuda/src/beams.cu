// Zero-forcing beams of unit power, as conj(H) (conj(G^-1) x), and their way to the inverse FFT.
#include "samples.cuh"
#include "solve.cuh"

struct Beams {
  float2 values[SYMBOLS][ANTENNAS][DOWNLINK_WIDTH];
  float levels[MEASURED * ANTENNAS];  // `samples.levels`, by symbol and antenna
};

__device__ inline float join_levels(float a, float b) { return IS_GRID ? fmaxf(a, b) : a + b; }

// The columns past those of G are the symbols. Grid: (tile).
extern "C" __global__ void __launch_bounds__(TILE * PRECODE_COLUMNS)
    precode_tiles(const char* __restrict__ tables, const Tile* __restrict__ tiles,
                  const Control* __restrict__ control, const TileChannel* __restrict__ channels,
                  Beams* __restrict__ out, GRID_PARAMETERS) {
  __shared__ Solver<PRECODE_COLUMNS>::Shared shared;
  __shared__ float2 inverse[LAYERS][LAYERS][TILE];
  const Tile& tile = tiles[blockIdx.x];
  Solver<PRECODE_COLUMNS> solver = {shared, tile, channels[blockIdx.x], *at<Span>(tables, tile.spans)};
  const int lane = solver.lane, column = solver.column, symbol = column - LAYERS;
  solver.solve(LEAST_NOISE, [](int) { return float2{0, 0}; });
  if (column < tile.layers) {
    // A beam's power is its layer's entry on the diagonal of G^-1.
    const float scale = DOWNLINK_GAIN / sqrtf(fmaxf(solver.diagonal(), LEAST_NOISE));
    solver.each_layer([&](int row) { inverse[row][column][lane] = scaled(solver.rows[row], scale); });
  }
  __syncthreads();

  const bool has_point = symbol >= 0 && symbol < SYMBOLS && lane < tile.width;
  const float2* const grids[] = {GRID_ARGUMENTS};
  float2 solved[LAYERS] = {};
#pragma unroll 1
  for (int layer = 0; layer < (has_point ? tile.layers : 0); ++layer) {
    const Feed& feed = at<Feed>(tables, tile.feeds)[layer];
    const float2 point = pick(grids, feed.part)[feed.start + symbol * feed.pitch + tile.first + lane];
    const float2 turned = times(point, turn_of(tables, control, symbol));
    solver.each_layer(
        [&](int row) { add_product(solved[row], conjugate(inverse[row][layer][lane]), turned); });
  }
  solver.each_antenna([&](int antenna, const float2(&h)[LAYERS][TILE]) {
    if (!has_point) return;
    float2 sum = {0, 0};
    solver.each_layer([&](int layer) { add_product(sum, conjugate(h[layer][lane]), solved[layer]); });
    out->values[symbol][antenna][tile.place + lane] = sum;
  });
}

// Grid: (antenna, measured symbol).
extern "C" __global__ void __launch_bounds__(WARP)
    measure_beams(const Tile* __restrict__ tiles, int count, const int* __restrict__ symbols,
                  Beams* out) {
  float level = 0;
  for (int i = threadIdx.x; i < count * TILE; i += WARP) {
    const Tile& tile = tiles[i / TILE];
    if (i % TILE >= tile.width) continue;
    const float2 value = out->values[symbols[blockIdx.y]][blockIdx.x][tile.place + i % TILE];
    level = join_levels(level, join_levels(value.x * value.x, value.y * value.y));
  }
  level = combine_lanes(level, [](float a, float b) { return join_levels(a, b); });
  if (threadIdx.x == 0) out->levels[blockIdx.y * ANTENNAS + blockIdx.x] = level;
}

// `samples.backoff`. The whole warp must call it.
template <int PARTS>
__device__ inline float backoff(const Beams* const (&parts)[PARTS]) {
  float loudest = LOUDEST_LEVEL;
  for (int i = threadIdx.x % WARP; i < MEASURED * ANTENNAS; i += WARP) {
    float level = 0;
#pragma unroll
    for (int part = 0; part < PARTS; ++part)
      level = join_levels(level, parts[part]->levels[i]);
    loudest = fmaxf(loudest, level);
  }
  return sqrtf(LOUDEST_LEVEL / combine_lanes(loudest, [](float a, float b) { return fmaxf(a, b); }));
}

// `sources` has each subcarrier's address, or -1. Grid: (stretch of bins, antenna, symbol).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    place_beams(const int* __restrict__ sources, int first_symbol, Spectrum* __restrict__ out,
                BEAMS_PARAMETERS) {
  const Beams* const parts[] = {BEAMS_ARGUMENTS};
  const int antenna = blockIdx.y, symbol = first_symbol + blockIdx.z;
  const float gain = backoff(parts);
#pragma unroll
  for (int n = 0; n < COPY_EACH; ++n) {
    const int place = blockIdx.x * COPY_STRETCH + n * COPY_THREADS + threadIdx.x;
    if (place >= FFT_SIZE) return;
    const int source = place < SUBCARRIERS ? sources[place] : -1;
    out[blockIdx.z].bins[antenna][bin_of(place)] =
        source < 0 ? float2{0, 0}
                   : scaled(pick(parts, part_of(source))->values[symbol][antenna][index_of(source)], gain);
  }
}

struct SymbolSamples {
  short2 samples[ANTENNAS][SAMPLES];
};

// Grid: (stretch of samples, antenna, symbol).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    form_symbols(const Spectrum* __restrict__ bodies, SymbolSamples* __restrict__ out) {
  form_stretch(bodies[blockIdx.z].bins[blockIdx.y], out[blockIdx.z].samples[blockIdx.y]);
}
