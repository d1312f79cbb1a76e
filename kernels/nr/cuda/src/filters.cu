// A pair's Wiener filter for one subband, its channels, and what they leave of the pilots.
#include "sounding.cuh"

constexpr int PILOTS = WINDOW / 2, NODES = 2 * MOST_NODES, SYSTEM = PILOTS + NODES;
constexpr int BATCH = FILTER_THREADS / NODES;  // rows of pilots that are filtered at a time

// Grid: (piece). The system is [covariance of the pilots | their covariance with the nodes].
extern "C" __global__ void __launch_bounds__(FILTER_THREADS, 1)
    filter_pieces(const char* __restrict__ tables, const Control* __restrict__ control, int number,
                  Sounding* sounding) {
  __shared__ float2 correlations[2][WINDOW], system[PILOTS][SYSTEM], values[BATCH][NODES];
  const Part part(tables, control, number);
  int index = part.pairs() - 1;
  while (index > 0 && part.pair(index).first_piece > int(blockIdx.x)) --index;
  if (index < 0) return;
  const Pair& pair = part.pair(index);
  if (int(blockIdx.x) >= pair.first_piece + pieces_of(pair) || !sounding->is_due[index]) return;
  const User& user = control->up[pair.user];
  const Piece piece(pair, blockIdx.x - pair.first_piece);
  const Port(&ports)[2] = sounding->ports[index];
  const int thread = threadIdx.x, width = min(pair.stop - pair.first, WINDOW), count = 2 * width / pair_pitch(user);
  // The window's first pilot, from the start of the subband.
  const int first = min(max(piece.start - MARGIN, pair.first), pair.stop - width) + pair.group * user.dmrs_type - piece.start;
  const auto nodes_of = [&](int side) { return pair.users[side] < 0 ? 0 : ports[side].nodes; };
  const auto is_node = [&](int column) { return column % MOST_NODES < nodes_of(column / MOST_NODES); };

  if (thread < 2 * WINDOW) {
    const int side = thread / WINDOW, lag = thread % WINDOW;
    float2 sum = {0, 0};
    for (int bin = 0; bin < (nodes_of(side) ? DELAY_BINS : 0); ++bin)
      sum = plus(sum, scaled(at<float2>(tables, DELAYS_TABLE)[lag * DELAY_BINS + bin], ports[side].shape[bin] * ports[side].snr));
    correlations[side][lag] = sum;
  }
  __syncthreads();
  const auto between = [&](int side, int pilot, int place) {
    const int lag = first + pilot_offset(user, pilot) - place;
    const float2 value = lag < 0 ? conjugate(correlations[side][-lag]) : correlations[side][lag];
    return scaled(value, pilot & side ? -1 : 1);
  };
  const int column = thread % SYSTEM, node = column - PILOTS;
  const bool is_used = node < 0 ? column < count : is_node(node);
  for (int row = thread / SYSTEM; row < (is_used ? count : 0); row += FILTER_THREADS / SYSTEM) {
    if (node < 0) {
      const int place = first + pilot_offset(user, column);
      system[row][column] = plus(between(0, row, place), scaled(between(1, row, place), column % 2 ? -1 : 1));
      system[row][column].x += row == column;
    } else {
      const int side = node / MOST_NODES, place = at<int>(tables, NODES_TABLE)[piece.basis(nodes_of(side)) + node % MOST_NODES];
      system[row][column] = times(between(side, row, place), turned(-ports[side].middle * place));
    }
  }
  __syncthreads();
  // Rounding gives a pivot an imaginary part. If that were dropped, the errors would grow.
  const auto over_pivot = [&](int row) {
    return scaled(times(system[row][column], conjugate(system[row][row])), 1 / fmaxf(power(system[row][row]), 0.25f));
  };
#pragma unroll 1
  for (int pivot = 0; pivot < count; ++pivot) {
    if (is_used && column > pivot) {
      const float2 own = scaled(over_pivot(pivot), -1);
      for (int row = thread / SYSTEM; row < count; row += FILTER_THREADS / SYSTEM)
        if (row != pivot) add_product(system[row][column], system[row][pivot], own);
    }
    __syncthreads();
  }
  for (int row = thread / SYSTEM; row < (is_used && node >= 0 ? count : 0); row += FILTER_THREADS / SYSTEM)
    system[row][column] = conjugate(over_pivot(row));
  __syncthreads();

  // From here on a thread has one subcarrier, except while it filters.
  const int along = thread % SUBBAND, subcarrier = piece.start + along, place = subcarrier - part.first;
  const bool is_own = piece.first <= subcarrier && subcarrier < piece.stop;
  const bool is_pilot = is_own && group_of(user, subcarrier) == pair.group;
  const auto channel = [&](int side, const float2* nodes) {
    const int own = nodes_of(side);
    float2 sum = {0, 0};
    for (int n = 0; n < own; ++n)
      sum = plus(sum, scaled(nodes[side * MOST_NODES + n], at<float>(tables, BASES_TABLE)[(piece.basis(own) + n) * SUBBAND + along]));
    return own ? times(sum, turned(-ports[side].middle * along)) : sum;
  };
  const auto on_pilot = [&](float2 even, float2 odd) { return parity_in_pair(user, subcarrier) ? minus(even, odd) : plus(even, odd); };
  if (thread < SUBBAND && is_pilot) {
    float samples = 0, unexplained = 0;
#pragma unroll 1
    for (int pilot = 0; pilot < count; ++pilot) {
      const bool is_same = first + pilot_offset(user, pilot) == along;
      const float2* const taps = system[pilot] + PILOTS;
      const float2 left = minus({float(is_same), 0}, on_pilot(channel(0, taps), channel(1, taps)));
      samples += power(left), unexplained += is_same ? left.x : 0;
    }
    for (int row = pair.time_cover; row < user.occasions * user.dmrs_length; row += user.dmrs_length) {
      sounding->samples[row][place] = samples;
      if (subcarrier == DC) sounding->unexplained[row] = fmaxf(unexplained, LEAST_UNEXPLAINED);
    }
  }
  if (const int side = thread - SUBBAND; 0 <= side && side < 2 && nodes_of(side)) {
    float sum = 0;
    for (int pilot = 0; pilot < count; ++pilot)
      for (int n = 0; n < nodes_of(side); ++n) sum += power(system[pilot][PILOTS + side * MOST_NODES + n]);
    sounding->passed[piece.number][side] = sum / nodes_of(side);
  }
  const int rows = user.occasions * ANTENNAS;
  const auto pilots_of = [&](int row) {
    return sounding->pilots[row / ANTENNAS * user.dmrs_length + pair.time_cover][row % ANTENNAS] + MARGIN;
  };
#pragma unroll 1
  for (int done = 0; done < rows; done += BATCH) {
    if (const int row = done + thread / NODES; row < rows && is_node(thread % NODES)) {
      const float2* const window = pilots_of(row) + piece.start - part.first + first;
      float2 sum = {0, 0};
      for (int pilot = 0; pilot < count; ++pilot)
        add_product(sum, system[pilot][PILOTS + thread % NODES], window[pilot_offset(user, pilot)]);
      values[thread / NODES][thread % NODES] = sum;
    }
    __syncthreads();
#pragma unroll 1
    for (int row = done + thread / SUBBAND; row < (is_own ? min(rows, done + BATCH) : 0); row += FILTER_THREADS / SUBBAND) {
      const int occasion = row / ANTENNAS, antenna = row % ANTENNAS;
      const float2 both[] = {channel(0, values[row - done]), channel(1, values[row - done])};
#pragma unroll
      for (int side = 0; side < 2; ++side)
        if (nodes_of(side))
          sounding->channels[occasion][antenna][pair.rows[side]][place] = scaled(both[side], 1 / sqrtf(pilot_gain(user)));
      if (is_pilot)
        sounding->residual[occasion * user.dmrs_length + pair.time_cover][antenna][place] =
            minus(pilots_of(row)[place], on_pilot(both[0], both[1]));
    }
    __syncthreads();
  }
}
