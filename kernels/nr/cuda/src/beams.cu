// Zero-forcing beams of unit power, as conj(H) (conj(G^-1) x), and their way to the inverse FFT.
#include "samples.cuh"
#include "solve.cuh"

struct Beams {
  float2 values[SYMBOLS][ANTENNAS][WIDTH];
  float levels[SYMBOLS * ANTENNAS];  // `samples.levels`, or 0 for a symbol that is not measured
};

__device__ inline float join_levels(float a, float b) { return IS_GRID ? fmaxf(a, b) : a + b; }

// The columns past those of G are the symbols. `source` is the sounding, or the given channel.
// Grid: (PRB of the part).
extern "C" __global__ void __launch_bounds__(PRB * COLUMNS, 1)
    precode(const char* __restrict__ tables, const Control* __restrict__ control, int number,
            const char* __restrict__ source, Beams* __restrict__ out, GRID_PARAMETERS) {
  __shared__ Solver::Shared shared;
  __shared__ float2 inverse[LAYERS][LAYERS][PRB];
  const Part part(tables, control, number);
  const int place = blockIdx.x * PRB + threadIdx.x % PRB, symbol = threadIdx.x / PRB - LAYERS;
  const Band* const beam = band_with(control->beams, control->beam_starts + number, part.first + place);
  if (!beam) {
    for (int antenna = 0; antenna < (symbol < 0 ? 0 : ANTENNAS); ++antenna) out->values[symbol][antenna][place] = {0, 0};
    return;
  }
  const Sounding& sounding = *at<Sounding>(source, 0);
  Solver solver = {shared, beam->layers};
  const int lane = solver.lane, column = solver.column;
  if (!IS_GIVEN && int(threadIdx.x) < beam->layers)
    shared.mixes[threadIdx.x].design(part, sounding, beam->sources[threadIdx.x], IN_THE_MIDDLE);
  __syncthreads();
  const auto channel = [&](int antenna, int layer) {
    return IS_GIVEN ? at<float2>(source, 0)[(beam->sources[layer] * ANTENNAS + antenna) * WIDTH + place]
                    : shared.mixes[layer].channel(sounding, antenna, place);
  };
  solver.solve(nullptr, LEAST_NOISE, channel, [](int) { return float2{0, 0}; });
  if (column < beam->layers) {
    // A beam's power is its layer's entry on the diagonal of G^-1.
    const float scale = control->downlink_gain * GAIN_SCALE / sqrtf(fmaxf(solver.diagonal(), LEAST_NOISE));
    solver.each_layer([&](int row) { inverse[row][column][lane] = scaled(solver.rows[row], scale); });
  }
  __syncthreads();

  const float2* const grids[] = {GRID_ARGUMENTS};
  float2 solved[LAYERS] = {};
#pragma unroll 1
  for (int layer = 0; layer < (symbol < 0 ? 0 : beam->layers); ++layer) {
    const User& user = control->down[beam->feeds[layer] / MOST_LAYERS];
    const int row = beam->feeds[layer] % MOST_LAYERS * SYMBOLS + symbol;
    const float2 point = pick(grids, user.part)[user.at.elements + row * user.grid_pitch + part.first + place - user.first];
    const float2 sent = times(point, turn_of(tables, control, symbol));
    solver.each_layer([&](int other) { add_product(solved[other], conjugate(inverse[other][layer][lane]), sent); });
  }
  solver.each_antenna(channel, [&](int antenna, const float2(&h)[LAYERS][PRB]) {
    if (symbol < 0) return;
    float2 sum = {0, 0};
    solver.each_layer([&](int layer) { add_product(sum, conjugate(h[layer][lane]), solved[layer]); });
    out->values[symbol][antenna][place] = sum;
  });
}

// Grid: (antenna, symbol).
extern "C" __global__ void __launch_bounds__(WARP)
    measure_beams(const Control* __restrict__ control, int width, Beams* out) {
  float level = 0;
  for (int place = threadIdx.x; place < (control->measured_symbols >> blockIdx.y & 1 ? width : 0); place += WARP) {
    const float2 value = out->values[blockIdx.y][blockIdx.x][place];
    level = join_levels(level, join_levels(value.x * value.x, value.y * value.y));
  }
  level = combine_lanes(level, [](float a, float b) { return join_levels(a, b); });
  if (threadIdx.x == 0) out->levels[blockIdx.y * ANTENNAS + blockIdx.x] = level;
}

// `samples.backoff`. The whole warp must call it.
__device__ inline float backoff(const Beams* const (&parts)[PARTS]) {
  float loudest = LOUDEST_LEVEL;
  for (int i = threadIdx.x % WARP; i < SYMBOLS * ANTENNAS; i += WARP) {
    float level = 0;
#pragma unroll
    for (int part = 0; part < PARTS; ++part)
      level = join_levels(level, parts[part]->levels[i]);
    loudest = fmaxf(loudest, level);
  }
  return sqrtf(LOUDEST_LEVEL / combine_lanes(loudest, [](float a, float b) { return fmaxf(a, b); }));
}

// Grid: (stretch of bins, antenna, symbol).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    place_beams(const char* __restrict__ tables, int first_symbol, Spectrum* __restrict__ out,
                BEAMS_PARAMETERS) {
  const Beams* const parts[] = {BEAMS_ARGUMENTS};
  const int antenna = blockIdx.y, symbol = first_symbol + blockIdx.z;
  const float gain = backoff(parts);
#pragma unroll
  for (int n = 0; n < COPY_EACH; ++n) {
    const int place = blockIdx.x * COPY_STRETCH + n * COPY_THREADS + threadIdx.x;
    if (place >= FFT_SIZE) return;
    float2 value = {0, 0};
    if (place < SUBCARRIERS) {
      const int part = part_with(tables, place);
      value = scaled(pick(parts, part)->values[symbol][antenna][place - part_start(tables, part)], gain);
    }
    out[blockIdx.z].bins[antenna][bin_of(place)] = value;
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
