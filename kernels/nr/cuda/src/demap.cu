// From equalised points to descrambled LLRs, as planes: [bit of the point][point].
#include "equalised.cuh"
#include "transport.cuh"

using EqualisedParts = const Equalised* const[UPLINK_PARTS];

struct Turns {
  float2 symbols[SYMBOLS];
};

__device__ inline float2 unit(float2 value) {
  const float size = sqrtf(power(value));
  return size > 0 ? scaled(value, 1 / size) : float2{1, 0};
}

// What undoes each symbol's common phase. Grid: (user). A warp has a symbol.
extern "C" __global__ void __launch_bounds__(SYMBOLS * WARP)
    measure_turns(const char* __restrict__ tables, const Receiver* __restrict__ users,
                  const Control* __restrict__ control, Turns* __restrict__ out, PART_PARAMETERS) {
  __shared__ float2 measured[SYMBOLS];
  const Receiver& user = users[blockIdx.x];
  if (user.ptrs_count == 0) return;
  EqualisedParts parts = {PART_ARGUMENTS};
  const Signs* const signs = at<Signs>(tables, user.ptrs_signs) + control->own_slot() * user.ptrs_count;
  const int* const places = at<int>(tables, user.ptrs_places) + threadIdx.x / WARP * user.ptrs_count;
  float2 sum = {0, 0};
  for (int i = threadIdx.x % WARP; i < user.ptrs_count; i += WARP) {
    if (places[i] < 0) continue;
    const Equalised& part = *pick(parts, part_of(places[i]));
    const float trust = 1 / part.variance[index_of(places[i])];
    add_product(sum, part.points[index_of(places[i])], scaled(conjugate(signs[i].value()), trust));
  }
  sum = {sum_lanes(sum.x), sum_lanes(sum.y)};
  if (threadIdx.x % WARP == 0) measured[threadIdx.x / WARP] = unit(sum);
  __syncthreads();
  if (threadIdx.x >= SYMBOLS) return;
  const float* const weights = at<float>(tables, user.phase_weights) + threadIdx.x * SYMBOLS;
  sum = {0, 0};
  for (int other = 0; other < SYMBOLS; ++other) add_product(sum, measured[other], {weights[other], 0});
  out[blockIdx.x].symbols[threadIdx.x] = conjugate(unit(sum));
}

// It is launched `again` for the users whose variances must shrink, as `soft_bits` has it.
// Grid: (stretch of points, user).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    demap_points(const char* __restrict__ tables, const Receiver* __restrict__ users,
                 const Turns* __restrict__ turns, char* __restrict__ out, int again,
                 PART_PARAMETERS) {
  __shared__ float partial[4][COPY_THREADS / WARP];
  const Receiver& user = users[blockIdx.y];
  const int count = user.coding.points;
  if (int(blockIdx.x) * COPY_STRETCH >= count) return;
  EqualisedParts parts = {PART_ARGUMENTS};
  float share = 1, error = 0, noise = 0, expected_error = 0, heard = 0;
  if (again) {
    const Quality quality = mean_quality(user, out);
    share = ERROR_MARGIN * quality.error / quality.expected_error;
    if (!(quality.noise > user.least_variance && share < 1)) return;
  }
#pragma unroll 1
  for (int n = 0; n < COPY_EACH; ++n) {
    const int point = blockIdx.x * COPY_STRETCH + n * COPY_THREADS + threadIdx.x;
    if (point >= count) break;
    const int address = at<int>(tables, user.places)[point], index = index_of(address);
    const Equalised& part = *pick(parts, part_of(address));
    float2 value = part.points[index];
    if (user.ptrs_count) value = times(value, turns[blockIdx.y].symbols[index / (LAYERS * UPLINK_WIDTH)]);
    if (KEEP_SYMBOLS) at<float2>(out, user.kept)[point] = value;
    const float variance = part.variance[index];
    const unsigned flips = at<unsigned char>(tables, user.coding.scrambler)[point];
    noise += variance, expected_error += fminf(variance, user.blind_error), heard += power(value);
    with_qam(user.coding.bits, [&](auto qam) {
      constexpr float STEP = qam.STEP;
      const float slope = LLR_SCALE * 4 * STEP * STEP / fmaxf(variance * share, user.least_variance);
#pragma unroll
      for (int axis = 0; axis < 2; ++axis) {
        const auto put = [&](int depth, float margin) {
          const int bit = 2 * depth + axis;
          const float llr = fminf(fmaxf(margin * slope, -LLR_CLIP), LLR_CLIP);
          at<signed char>(out, user.planes)[bit * count + point] =
              __float2int_rn(flips >> bit & 1 ? -llr : llr);
        };
        error += STEP * STEP * qam.demap((axis ? value.y : value.x) * (1 / STEP), put);
      }
    });
  }
  if (again) return;
  const Quality sums = {sum_cta(error, partial[0]), sum_cta(noise, partial[1]),
                        sum_cta(expected_error, partial[2]), sum_cta(heard, partial[3])};
  if (threadIdx.x == 0) at<Quality>(out, user.quality)[blockIdx.x] = sums;
}
