// Unbiased MMSE that rejects interference, without ever forming the weights.
#include "equalised.cuh"
#include "solve.cuh"

// The most symbols over which all the band's channels are as good as constant.
__device__ inline int span_length(const Part& part, const Sounding& in, const Band& band) {
  float drift = 0, noise = 1;
  for (int layer = 0; layer < band.layers; ++layer) {
    const Motion& motion = in.motions[part.pair(band.sources[layer] / 2).users[band.sources[layer] % 2]];
    drift += motion.fading * motion.signal, noise += motion.noise;
  }
  const auto holds = [&](int length) { return drift * (length * length - 1) / 6 <= SPAN_ERROR * noise; };
  return holds(SYMBOLS) ? SYMBOLS : holds(4) ? 4 : holds(2) ? 2 : 1;
}

// The columns past those of G are the span's symbols. Grid: (PRB of the part, span).
extern "C" __global__ void __launch_bounds__(PRB * COLUMNS, 1)
    equalise(const char* __restrict__ tables, const Control* __restrict__ control, int number,
             const Sounding* __restrict__ sounding, Equalised* __restrict__ out, SPECTRUM_PARAMETERS) {
  __shared__ Solver::Shared shared;
  __shared__ float unbias[LAYERS][PRB], variance[LAYERS][PRB];
  const Part part(tables, control, number);
  const int place = blockIdx.x * PRB + threadIdx.x % PRB, subcarrier = part.first + place;
  const Band* const band = part.band(subcarrier);
  if (!band) return;
  const int length = span_length(part, *sounding, *band), first = blockIdx.y * length, stop = min(first + length, SYMBOLS);
  if (first >= SYMBOLS) return;
  if (int(threadIdx.x) < band->layers) {
    const int source = band->sources[threadIdx.x], user = part.pair(source / 2).users[source % 2];
    shared.mixes[threadIdx.x].design(part, *sounding, source, 0.5f * (first + stop - 1));
    const bool is_first = subcarrier / PRB == max(control->up[user].first, part.first) / PRB && first == 0;
    if (is_first && band->feeds[threadIdx.x] % MOST_LAYERS == 0) out->motions[user] = sounding->motions[user];
  }
  __syncthreads();
  Solver solver = {shared, band->layers};
  const int lane = solver.lane, column = solver.column, symbol = first + column - LAYERS;
  const bool has_point = first <= symbol && symbol < stop && band->symbols >> symbol & 1;
  Spectra spectra = {SPECTRUM_ARGUMENTS};
  const Spectrum* const spectrum = pick(spectra, symbol);
  float least = 1;
  for (int layer = 0; layer < band->layers; ++layer) least += shared.mixes[layer].error;
  solver.solve(
      &sounding->noise[place / SUBBAND], least,
      [&](int antenna, int layer) { return shared.mixes[layer].channel(*sounding, antenna, place); },
      [&](int antenna) { return has_point ? spectrum->bins[antenna][bin_of(subcarrier)] : float2{0, 0}; });

  // A layer's gain is 1 - (G^-1 D), and its error power follows from that.
  if (column < band->layers) {
    const float lost = clipped(solver.diagonal() * solver.loading, 0, 1), gain = fmaxf(1 - lost, 1 / UNHEARD_VARIANCE);
    const bool is_erased = subcarrier == DC && sounding->leaks;
    unbias[column][lane] = is_erased ? 0 : 1 / gain;
    variance[column][lane] = is_erased || !(lost < 1 - 1 / UNHEARD_VARIANCE) ? UNHEARD_VARIANCE : lost / gain;
  }
  __syncthreads();
  if (!has_point) return;
  const float2 turn = conjugate(turn_of(tables, control, symbol));
  solver.each_layer([&](int layer) {
    const Mix& mix = shared.mixes[layer];
    const float2 back = scaled(times(turn, rotated(-mix.turn * symbol)), unbias[layer][lane]);
    const float2 point = out->points[mix.row][symbol][place] = times(solver.rows[layer], back);
    out->variance[mix.row][symbol][place] = power(point) > 0 ? variance[layer][lane] : UNHEARD_VARIANCE;
  });
}
