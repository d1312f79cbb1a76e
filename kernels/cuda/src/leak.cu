// Finds carrier leakage at DC in a pilot symbol, and repairs the estimate there, as
// `reference.leak` does.
#include "angles.cuh"
#include "operands.cuh"

// Grid: (symbol). `first_user` is the one at place 0 of the first symbol.
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    mend_leak(const Spectrum* __restrict__ spectrum, const float2* __restrict__ pilot,
              Estimate* __restrict__ out, int first_user) {
  constexpr int PAIRS = 2 * DC_SIDE - 2, PLACE = DC_SUBCARRIER % GROUP_SIZE;
  __shared__ CtaSums<COPY_THREADS, 4> sums;
  spectrum = nth(spectrum, blockIdx.x), out = nth(out, blockIdx.x);
  const auto heard = [&](int antenna, int row) {
    const int subcarrier = DC_SUBCARRIER + row * GROUP_SIZE;
    return times(spectrum->bins[antenna][bin_of(subcarrier)], conjugate(pilot[subcarrier]));
  };
  const auto lower_row = [](int pair) { return pair - DC_SIDE + (pair < PAIRS / 2 ? 0 : 2); };

  float lag[2] = {};
  for (int i = threadIdx.x; i < ANTENNAS * PAIRS; i += COPY_THREADS) {
    const int antenna = i / PAIRS, row = lower_row(i % PAIRS);
    const float2 product = times(heard(antenna, row + 1), conjugate(heard(antenna, row)));
    lag[0] += product.x, lag[1] += product.y;
  }
  sums.add(lag);
  const float2 turn = unit({lag[0], lag[1]});
  const auto below = [&](int antenna) { return times(heard(antenna, -1), turn); };
  const auto above = [&](int antenna) { return times(heard(antenna, 1), conjugate(turn)); };

  float changes[4] = {};  // the usual one, those from below and from above, and the level
  for (int i = threadIdx.x; i < ANTENNAS * PAIRS; i += COPY_THREADS) {
    const int antenna = i / PAIRS, row = lower_row(i % PAIRS);
    changes[0] += power(minus(heard(antenna, row + 1), times(heard(antenna, row), turn))) / PAIRS;
  }
  for (int antenna = threadIdx.x; antenna < ANTENNAS; antenna += COPY_THREADS) {
    changes[1] += power(minus(heard(antenna, 0), below(antenna)));
    changes[2] += power(minus(heard(antenna, 0), above(antenna)));
    changes[3] += power(below(antenna));
  }
  sums.add(changes);
  if (!(fminf(changes[1], changes[2]) > LEAK_THRESHOLD * changes[0] + FAINT * changes[3])) return;

  for (int antenna = threadIdx.x; antenna < ANTENNAS; antenna += COPY_THREADS)
    out->put(DC_SUBCARRIER / GROUP_SIZE, antenna, PLACE,
             scaled(plus(below(antenna), above(antenna)), 0.5f));
  const bool is_sounded = first_user + int(blockIdx.x) * GROUP_SIZE + PLACE < USERS;
  if (threadIdx.x == 0) out->has_leak = 1, out->leak_error = is_sounded * changes[0] / ANTENNAS;
}
