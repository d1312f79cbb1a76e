// From DM-RS to each occasion's channel, as interpolation.py defines it.
#include "channel.cuh"

// Grid: (tile, chunk of antennas, occasion). A thread despreads one pilot of one antenna's window,
// and then filters the window for one subcarrier.
extern "C" __global__ void __launch_bounds__(TILE * CHUNK)
    interpolate_pilots(const char* __restrict__ tables, const Tile* __restrict__ tiles,
                       const Control* __restrict__ control, TileChannel* __restrict__ channels,
                       SPECTRUM_PARAMETERS) {
  static_assert(TAPS == TILE, "a lane has one pilot");
  __shared__ float2 windows[2][CHUNK][TAPS];  // the next is written while the last is read
  __shared__ float partial[TILE * CHUNK / WARP];
  const Tile& tile = tiles[blockIdx.x];
  const int occasion = blockIdx.z, lane = threadIdx.x % TILE, row = threadIdx.x / TILE;
  if (occasion >= tile.occasions) return;
  Spectra spectra = {SPECTRUM_ARGUMENTS};
  const int antenna = blockIdx.y * CHUNK + row;
  const Signs* const signs = at<Signs>(tables, DESPREADER_TABLE) +
                             (control->own_slot() * PILOT_ROWS + occasion * tile.length) * SUBCARRIERS;
  TileChannel& out = channels[blockIdx.x];
  float quiet = 0;
#pragma unroll 1
  for (int pair = 0; pair < tile.pairs; ++pair) {
    const Window& window = at<Window>(tables, tile.windows)[pair];
    float2 pilot = {0, 0};
    if (antenna < ANTENNAS && lane < window.pilots) {
      const int subcarrier = window.first + lane / 2 * tile.pair_pitch + lane % 2 * tile.pair_gap;
      for (int i = 0; i < tile.length; ++i) {
        const int symbol = tile.first_symbols[occasion] + i;
        const float size = i && window.time_cover ? -tile.despreader_size : tile.despreader_size;
        const float2 known = scaled(signs[i * SUBCARRIERS + subcarrier].value(), size);
        add_product(pilot, pick(spectra, symbol)->bins[antenna][bin_of(subcarrier)],
                    times(known, conjugate(turn_of(tables, control, symbol))));
      }
    }
    float2(&pilots)[TAPS] = windows[pair % 2][row];
    pilots[lane] = pilot;
    __syncthreads();

    const float2* const taps = at<float2>(tables, window.taps) + lane;
    float2 even = {0, 0}, odd = {0, 0}, rest = {0, 0};
    for (int i = 0; i < window.pilots; i += 2) {
      add_product(even, taps[i * TILE], pilots[i]);
      add_product(odd, taps[(i + 1) * TILE], pilots[i + 1]);
    }
    for (int i = 0; i < (pair == 0 && tile.is_probed ? window.pilots : 0); ++i)
      add_product(rest, taps[(window.pilots + i) * TILE], pilots[i]);
    quiet += power(rest);
    if (antenna >= ANTENNAS) continue;
    if (window.even_layer >= 0)
      out.values[occasion][antenna][window.even_layer][lane] = {even.x + odd.x, even.y + odd.y};
    if (window.odd_layer >= 0)
      out.values[occasion][antenna][window.odd_layer][lane] = {even.x - odd.x, even.y - odd.y};
  }
  quiet = sum_cta(quiet, partial);
  if (threadIdx.x == 0) out.quiet[occasion][blockIdx.y] = quiet;
}

struct SavedChannel {
  float2 values[ANTENNAS][ALL_LAYERS][SUBCARRIERS];
};

// `sources` is [layer][subcarrier]: LAYERS times the tile plus its layer, or -1 where none is sent.
// Grid: (stretch of subcarriers, antenna, layer of the cell).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    save_channel(const char* __restrict__ tables, const Tile* __restrict__ tiles,
                 const int* __restrict__ sources, const TileChannel* __restrict__ channels,
                 SavedChannel* __restrict__ out) {
  const int subcarrier = blockIdx.x * COPY_THREADS + threadIdx.x;
  if (subcarrier >= SUBCARRIERS) return;
  float2 value = {0, 0};
  if (const int source = sources[blockIdx.z * SUBCARRIERS + subcarrier]; source >= 0) {
    const Tile& tile = tiles[source / LAYERS];
    value = channels[source / LAYERS].during(*at<Span>(tables, tile.spans), tile.occasions,
                                             blockIdx.y, source % LAYERS, subcarrier - tile.first);
  }
  out->values[blockIdx.y][blockIdx.z][subcarrier] = value;
}
