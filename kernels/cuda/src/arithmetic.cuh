// Complex numbers, and sums whose order is fixed so that results repeat exactly.
#pragma once

constexpr int WARP = 32;
constexpr unsigned WHOLE_WARP = 0xffffffffu;

__host__ __device__ constexpr int pieces(int size, int piece) { return (size + piece - 1) / piece; }

// One launch may serve a batch of symbols, whose operands of this size lie one after another.
template <class T>
__device__ inline T* nth(T* first, unsigned symbol, int size = sizeof(T)) {
  return (T*)((const char*)first + 64ull * pieces(size, 64) * symbol);
}

__device__ inline float2 conjugate(float2 a) { return {a.x, -a.y}; }
__device__ inline float2 scaled(float2 a, float factor) { return {a.x * factor, a.y * factor}; }
__device__ inline float power(float2 a) { return a.x * a.x + a.y * a.y; }

__device__ inline float2 times(float2 a, float2 b) {
  return {a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x};
}

// Written term by term, as only then does it contract to four multiply-adds.
__device__ inline void add_product(float2& sum, float2 a, float2 b) {
  sum.x += a.x * b.x;
  sum.x -= a.y * b.y;
  sum.y += a.x * b.y;
  sum.y += a.y * b.x;
}

// Combines each aligned run of LANES lanes, and all get the result. The whole warp must call it.
template <int LANES = WARP, class Combine>
__device__ inline float combine_lanes(float value, Combine combine) {
#pragma unroll
  for (int distance = LANES / 2; distance > 0; distance /= 2)
    value = combine(value, __shfl_xor_sync(WHOLE_WARP, value, distance));
  return value;
}

template <int LANES = WARP>
__device__ inline float sum_lanes(float value) {
  return combine_lanes<LANES>(value, [](float a, float b) { return a + b; });
}

// Every thread gets the sum. `partial` is shared memory, to be reused only after a barrier.
template <int WARPS>
__device__ inline float sum_cta(float value, float (&partial)[WARPS]) {
  value = sum_lanes(value);
  if (threadIdx.x % WARP == 0) partial[threadIdx.x / WARP] = value;
  __syncthreads();
  float total = 0;
#pragma unroll
  for (int warp = 0; warp < WARPS; ++warp) total += partial[warp];
  return total;
}

// Shared memory for up to MOST sums at once. It may be used again straight away.
template <int THREADS, int MOST>
struct CtaSums {
  float partial[MOST][THREADS / WARP];

  // Every thread's values become the sums.
  template <int COUNT>
  __device__ void add(float (&values)[COUNT]) {
    static_assert(COUNT <= MOST);
#pragma unroll
    for (int n = 0; n < COUNT; ++n) {
      const float sum = sum_lanes(values[n]);
      if (threadIdx.x % WARP == 0) partial[n][threadIdx.x / WARP] = sum;
    }
    __syncthreads();
#pragma unroll
    for (int n = 0; n < COUNT; ++n) {
      values[n] = 0;
#pragma unroll
      for (int warp = 0; warp < THREADS / WARP; ++warp) values[n] += partial[n][warp];
    }
    __syncthreads();
  }
};

// Sources arrive as separate parameters. Indexing a list of them would put it in local memory.
template <class T, int COUNT>
__device__ inline T* pick(T* const (&list)[COUNT], int index) {
  T* chosen = list[0];
#pragma unroll
  for (int i = 1; i < COUNT; ++i) chosen = index == i ? list[i] : chosen;
  return chosen;
}
