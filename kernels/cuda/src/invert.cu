// (G + D)^-1 for each group, and from it each user's gain and predicted error.
//
// One sweep over the pivots does the root-free Cholesky factorisation L P L', the inversion of L
// and the product L^-' P^-1 L^-1. Each is a rank-one update of its own part of the triangle, so a
// pivot costs one barrier and all threads do the same work. A user who is silent, or whose channel
// the earlier users span, is loaded so heavily as to drop out.
#include "zf.cuh"

constexpr int INVERT_THREADS = INVERT_SIDE * INVERT_SIDE;
constexpr bool IN_REGISTERS = BLOCKS <= 8;  // a larger matrix is swept where it lies
constexpr int UNROLLED_BLOCKS = IN_REGISTERS ? BLOCKS : 1;

constexpr float DEPENDENT_BELOW = 1e-5f;  // the share of a user's power outside the others' span
constexpr float SILENT_BELOW = 1e-4f;  // of the strongest user's power, if no more than noise too
constexpr float UNHEARD_VARIANCE = 1e6f;

struct Sweep {
  float2 pivot_column[2][BLOCKS * INVERT_SIDE];  // the next is written while the last is read
  float power[USERS];
  float loading[USERS];
  bool dropped[USERS];
};

// A thread's share of the matrix: the same place in each block on or below the diagonal.
struct Share {
  GroupSystem& system;
  const int y = threadIdx.x / INVERT_SIDE, x = threadIdx.x % INVERT_SIDE;
  float2 held[UNROLLED_BLOCKS][UNROLLED_BLOCKS];

  __device__ explicit Share(GroupSystem& system) : system(system) {}
  __device__ int row(int a) const { return a * INVERT_SIDE + y; }
  __device__ int column(int b) const { return b * INVERT_SIDE + x; }

  __device__ float2& at(int a, int b) {
    if constexpr (IN_REGISTERS) return held[a][b];
    return system.matrix[row(a)][column(b)];
  }

  template <class Visit>
  __device__ void each(Visit visit) {
#pragma unroll UNROLLED_BLOCKS
    for (int a = 0; a < BLOCKS; ++a)
#pragma unroll UNROLLED_BLOCKS
      for (int b = 0; b < BLOCKS; ++b)
        if (b <= a) visit(a, b, at(a, b));
  }

  // Left of the diagonal block, the pivot's column is held as its row.
  __device__ void publish(int block, int place, float2* pivot_column) {
    if (x == place)
#pragma unroll UNROLLED_BLOCKS
      for (int a = 0; a < BLOCKS; ++a)
        if (a >= block) pivot_column[row(a)] = at(a, block);
    if (y == place)
#pragma unroll UNROLLED_BLOCKS
      for (int b = 0; b < BLOCKS; ++b)
        if (b < block) pivot_column[column(b)] = conjugate(at(block, b));
  }

  __device__ void eliminate(int block, int place, const float2* pivot_column, float reciprocal) {
    each([&](int a, int b, float2& entry) {
      const bool in_row = a == block && y == place, in_column = b == block && x == place;
      const float2 minus_one = {-1, 0};
      const float2 down = in_row ? minus_one : pivot_column[row(a)];
      const float2 across = in_column ? minus_one : pivot_column[column(b)];
      if (in_row || in_column) entry = {0, 0};
      add_product(entry, scaled(down, -reciprocal), conjugate(across));
    });
  }
};

// Leaves the negated inverse in the shares. Returns whether a user was dropped.
__device__ inline bool sweep_pivots(Share& share, Sweep& sweep, float noise) {
  float strongest = 0;
  for (int user = threadIdx.x % WARP; user < USERS; user += WARP)
    strongest = fmaxf(strongest, sweep.power[user]);
  strongest = combine_lanes(strongest, [](float a, float b) { return fmaxf(a, b); });
  const float hiss = noise * (ANTENNAS + 4 * sqrtf(ANTENNAS));  // an estimate of pure noise is less
  const float silence = fminf(hiss, strongest * SILENT_BELOW), usual = IS_MMSE ? noise : 0;
  bool singular = false;
#pragma unroll UNROLLED_BLOCKS
  for (int block = 0; block < BLOCKS; ++block) {
#pragma unroll 1
    for (int place = 0; place < min(INVERT_SIDE, USERS - block * INVERT_SIDE); ++place) {
      const int user = block * INVERT_SIDE + place;
      float2* const pivot_column = sweep.pivot_column[place % 2];
      if (!IS_MRC) {
        share.publish(block, place, pivot_column);
        __syncthreads();
      }
      const float own = sweep.power[user], pivot = IS_MRC ? own : pivot_column[user].x;
      const bool sound = own > silence && pivot + usual > own * DEPENDENT_BELOW;
      const float loading = sound ? usual : strongest + hiss;
      singular |= !sound && (STREAMS == USERS || share.system.is_served[user]);
      if (threadIdx.x == 0) sweep.loading[user] = loading, sweep.dropped[user] = !sound;
      if (!IS_MRC) share.eliminate(block, place, pivot_column, __fdividef(1, pivot + loading));
    }
  }
  return singular;
}

struct Response {
  float gain;    // (W H)[user][user]
  float leak;    // the power in the rest of that row
  float energy;  // the power in the user's row of W
};

// With A = (G + D)^-1, W H = I - A D and W W' = A - A D A, so W itself is not needed.
__device__ inline Response respond(const GroupSystem& system, const Sweep& sweep, int user,
                                   bool is_loaded) {
  float leak = 0, absorbed = 0;
#pragma unroll 8
  for (int other = 0; other < (is_loaded ? USERS : 0); ++other) {
    const float loading = IS_MRC ? 1 : sweep.loading[other];
    const float term = power(system.matrix[other][user]) * loading;
    absorbed += term;
    leak += other == user ? 0 : term * loading;
  }
  const float own = system.matrix[user][user].x;
  if (IS_MRC) return {own, leak, own};
  return {1 - own * sweep.loading[user], leak, fmaxf(own - absorbed, 0)};
}

// Grid: (group in the part).
extern "C" __global__ void __launch_bounds__(INVERT_THREADS)
    invert_gram(GroupSystem* systems, GroupWeights* __restrict__ part) {
  __shared__ Sweep sweep;
  GroupSystem& system = systems[blockIdx.x];
  GroupWeights& out = part[blockIdx.x];
  Share share(system);
  share.each([&](int a, int b, float2& entry) {
    const int row = share.row(a), column = share.column(b);
    entry = row < USERS && column < USERS ? system.matrix[row][column] : float2{0, 0};
    if (row == column && row < USERS) sweep.power[row] = entry.x;
  });
  __syncthreads();
  const float noise = system.noise;
  const bool singular = sweep_pivots(share, sweep, noise);
  share.each([&](int a, int b, float2& entry) {
    const float2 value = scaled(entry, IS_MRC ? 1 : -1);
    system.matrix[share.row(a)][share.column(b)] = value;
    if (b < a) system.matrix[share.column(b)][share.row(a)] = conjugate(value);
  });
  __syncthreads();

  for (int user = threadIdx.x; user < USERS; user += INVERT_THREADS) {
    const Response response = respond(system, sweep, user, IS_MMSE || IS_MRC || singular);
    const bool heard = !sweep.dropped[user] && response.gain > 0;
    const float unbias = heard ? 1 / response.gain : 0;
    const float white = response.energy * noise * unbias * unbias;
    const float leak = (response.leak + response.energy * system.leak_error) * unbias * unbias;
    // Every user's estimate brings its own noise, besides the data symbol's.
    const float error = leak + white * (1 + system.estimates);
    const bool is_kept = heard && error < UNHEARD_VARIANCE;
    system.unbias[user] = unbias;
    out.variance[user] = is_kept ? error : UNHEARD_VARIANCE;
    out.sounding[Sounded::WHITE][user] = is_kept ? white / GROUPS : 0;
    out.sounding[Sounded::LEAK][user] = is_kept ? leak / GROUPS : 0;
    out.sounding[Sounded::LOST][user] = is_kept ? 0 : 1.0f / GROUPS;
  }
  if (threadIdx.x == 0) out.singular = singular, out.peak = 0;
}
