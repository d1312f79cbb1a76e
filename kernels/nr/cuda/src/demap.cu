// From equalised points to descrambled LLRs, as planes: [bit of the point][point].
#include "heard.cuh"
#include "transport.cuh"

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
  const Point own = Heard{tables, {PART_ARGUMENTS}}.point(blockIdx.z, symbol, subcarrier);
  const float2 value = times(own.value, conjugate(scratch->turns[number][symbol]));
  if (KEEP_SYMBOLS) kept[user.at.points + point] = value;
  const float share = fminf(ERROR_MARGIN * measured[number].decision_error / measured[number].expected_error, 1);
  const unsigned flips = scrambler_of(scratch->scrambler, user, point);
  with_qam(user.bits, [&](auto qam) {
    constexpr float STEP = qam.STEP;
    const float slope = LLR_SCALE * 4 * STEP * STEP / fmaxf(own.variance * share, user.least_variance);
#pragma unroll
    for (int axis = 0; axis < 2; ++axis)
      qam.demap((axis ? value.y : value.x) * (1 / STEP), [&](int depth, float margin) {
        const int bit = 2 * depth + axis;
        const float llr = clipped(margin * slope, -LLR_CLIP, LLR_CLIP);
        planes[user.at.llrs + bit * user.plane_pitch + point] = __float2int_rn(flips >> bit & 1 ? -llr : llr);
      });
  });
}
