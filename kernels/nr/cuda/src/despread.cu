// The groups without data, with the sequence and the cover code in time taken out.
#include "sounding.cuh"

// Grid: (stretch of the part and its margins, chunk of antennas).
extern "C" __global__ void __launch_bounds__(DESPREAD_THREADS)
    despread(const char* __restrict__ tables, const Control* __restrict__ control, int number,
             Sounding* __restrict__ out, SPECTRUM_PARAMETERS) {
  const Part part(tables, control, number);
  const int along = blockIdx.x * DESPREAD_THREADS + threadIdx.x, own = along - MARGIN, subcarrier = part.first + own;
  if (along >= WIDTH + 2 * MARGIN) return;
  if (along < MOST_DMRS && blockIdx.y == 0) out->unexplained[along] = 0;
  if (along == 0 && blockIdx.y == 0) out->leaks = 0;
  Spectra spectra = {SPECTRUM_ARGUMENTS};
  const Band* const band = part.band(subcarrier);
  const User& user = control->up[band ? band->user : 0];
  const bool is_heard = band && group_of(user, subcarrier) < user.groups_without_data, is_own = 0 <= own && own < WIDTH;
  const int rows = is_heard ? user.occasions * user.dmrs_length : 0;
  const User* sender = nullptr;
  for (int index = 0; index < (is_heard ? part.pairs() : 0); ++index)
    if (const Pair& pair = part.pair(index);
        pair.first <= subcarrier && subcarrier < pair.stop && pair.group == group_of(user, subcarrier))
      sender = &control->up[pair.user];
#pragma unroll 1
  for (int row = 0; row < MOST_DMRS; ++row) {
    if (is_own && blockIdx.y == 0) out->heard[row][own] = out->samples[row][own] = row < rows;
    if (row >= PILOT_ROWS) continue;
    const int length = row < rows ? user.dmrs_length : 0, first = length ? user.dmrs_symbols[row / length] : 0;
    float2 factors[2] = {};
#pragma unroll
    for (int i = 0; i < 2; ++i) {
      if (i >= length) break;
      const float2 sent = !sender ? float2{1, 0}
                          : MAY_SPREAD && sender->is_spread ? low_papr_point(*sender, row, subcarrier)
                                                            : dmrs_point(tables, control, *sender, first + i, subcarrier);
      const float size = length == 1 ? 1 : i && row % 2 ? -0.707106781f : 0.707106781f;
      factors[i] = scaled(conjugate(times(sent, turn_of(tables, control, first + i))), size);
    }
#pragma unroll 1
    for (int antenna = blockIdx.y * CHUNK; antenna < min(int(blockIdx.y + 1) * CHUNK, ANTENNAS); ++antenna) {
      float2 value = {0, 0};
#pragma unroll
      for (int i = 0; i < 2; ++i)
        if (i < length) add_product(value, pick(spectra, first + i)->bins[antenna][bin_of(subcarrier)], factors[i]);
      out->pilots[row][antenna][along] = value;
      if (is_own) out->residual[row][antenna][own] = value;
    }
  }
}
