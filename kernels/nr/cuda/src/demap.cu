// From equalised points to descrambled LLRs, as planes: [bit of the point][point].
#include "heard.cuh"
#include "transport.cuh"
#include "uci.cuh"

// Grid: (stretch of the carrier, symbol, row).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    demap_points(const char* __restrict__ tables, const Control* __restrict__ control, int part,
                 const Demapping* __restrict__ scratch, const Measured* __restrict__ measured,
                 signed char* __restrict__ planes, float2* __restrict__ kept, PART_PARAMETERS) {
  const int subcarrier = blockIdx.x * COPY_THREADS + threadIdx.x, symbol = blockIdx.y;
  int layer;
  const User* const found = users_of(control, false, part).with_row(blockIdx.z, subcarrier, layer);
  const int element = found ? element_of(*found, symbol, subcarrier) : -1;
  if (element < 0) return;
  const User& user = *found;
  const int number = found - control->up, point = element * user.layers + layer;
  const Point own = Heard{tables, {PART_ARGUMENTS}}.point(scratch, user, number, blockIdx.z, symbol, subcarrier);
  const float2 value = times(own.value, conjugate(scratch->turns[number][symbol]));
  if (KEEP_SYMBOLS) kept[user.at.points + point] = value;
  const float share = fminf(ERROR_MARGIN * measured[number].decision_error / measured[number].expected_error, 1);
  const unsigned flips = scrambler_of(scratch->scrambler, user, point);
  const Route route = MAY_HAVE_UCI && user.uci_llrs ? route_of(user, symbol, element) : Route{element, -1, -1};
  signed char* const uci = planes + uci_start(user) + layer * user.bits;
  const auto store = [&](int bit, float exact) {
    const float limited = clipped(exact, -LLR_CLIP, LLR_CLIP);
    int llr = __float2int_rn(flips >> bit & 1 ? -limited : limited);
    if (route.ack >= 0) uci[route.ack * user.layers * user.bits + bit] = llr, llr = 0;
    if (route.csi >= 0) uci[route.csi * user.layers * user.bits + bit] = llr;
    if (route.data >= 0) planes[user.at.llrs + bit * user.plane_pitch + route.data * user.layers + layer] = llr;
  };
  const float variance = fmaxf(own.variance * share, user.least_variance);
  if (MAY_SPREAD && user.bits == 1) store(0, LLR_SCALE * 2.82842712f * (value.x + value.y) / variance);
  with_qam(user.bits, [&](auto qam) {
    constexpr float STEP = qam.STEP;
    const float slope = LLR_SCALE * 4 * STEP * STEP / variance;
#pragma unroll
    for (int axis = 0; axis < 2; ++axis)
      qam.demap((axis ? value.y : value.x) * (1 / STEP), [&](int depth, float margin) { store(2 * depth + axis, margin * slope); });
  });
}
