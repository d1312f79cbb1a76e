// What all of an NR slot's kernels share. The structs of the control input come from records.py.
#pragma once
#include "spectrum.cuh"

// An offset counts bytes from the start of the tables, of an operand or of the scratch.
template <class T>
__device__ inline const T* at(const char* start, int offset) {
  return reinterpret_cast<const T*>(start + offset);
}

template <class T>
__device__ inline T* at(char* start, int offset) {
  return reinterpret_cast<T*>(start + offset);
}

__device__ inline float2 plus(float2 a, float2 b) { return {a.x + b.x, a.y + b.y}; }
__device__ inline float2 minus(float2 a, float2 b) { return {a.x - b.x, a.y - b.y}; }
__device__ inline float clipped(float value, float least, float most) { return fminf(fmaxf(value, least), most); }
__device__ inline float natural_log(float value) { return 0.693147181f * log2f(value); }
__device__ inline float exponential(float value) { return exp2f(1.44269504f * value); }

// exp(2 pi j turns)
__device__ inline float2 turned(float turns) {
  float2 value;
  sincospif(2 * turns, &value.y, &value.x);
  return value;
}

__device__ inline float2 rotated(float radians) { return turned(0.159154943f * radians); }

__device__ inline int count_ones(unsigned bits) {
  bits = (bits & 0x555) + (bits >> 1 & 0x555);
  bits = (bits & 0x333) + (bits >> 2 & 0x333);
  return (bits + (bits >> 4) + (bits >> 8)) & 15;  // of the lowest 12
}

// Sums over a CTA. All its threads must ask, and all get the answer.
template <int THREADS>
struct Cta {
  float partial[THREADS / WARP];

  __device__ float sum(float value) {
    value = sum_cta(value, partial);
    __syncthreads();
    return value;
  }
  __device__ float2 sum(float2 value) {
    const float real = sum(value.x);
    return {real, sum(value.y)};
  }
};

// The sender's phase in a symbol.
__device__ inline float2 turn_of(const char* tables, const Control* control, int symbol) {
  return at<float2>(tables, TURNS_TABLE)[control->slot * SYMBOLS + symbol];
}

__device__ inline int part_start(const char* tables, int part) { return at<int>(tables, EDGES_TABLE)[part]; }

__device__ inline int part_with(const char* tables, int subcarrier) {
  int part = 0;
  while (subcarrier >= part_start(tables, part + 1)) ++part;
  return part;
}

// The band that has a subcarrier, or null.
__device__ inline const Band* band_with(const Band* bands, const int* starts, int subcarrier) {
  for (int index = starts[0]; index < starts[1]; ++index)
    if (bands[index].first <= subcarrier && subcarrier < bands[index].stop) return bands + index;
  return nullptr;
}

// 32 bits of the Gold sequence, first bit lowest. Its second register is linear in the seed.
__device__ inline unsigned gold_word(const char* tables, unsigned seed, int index) {
  const auto by_bits = [](unsigned bits, const unsigned* table, int pitch) {
    unsigned sum = 0;
#pragma unroll 1
    for (bits &= 0x7fffffff; bits; bits >>= 1, table += pitch) sum ^= bits & 1 ? *table : 0;
    return sum;
  };
  if (index >= GOLD_WORDS) seed = by_bits(seed, at<unsigned>(tables, JUMPS_TABLE) + index / GOLD_WORDS * 31, 1);
  return at<unsigned>(tables, FIXED_TABLE)[index] ^
         by_bits(seed, at<unsigned>(tables, SEEDED_TABLE) + index % GOLD_WORDS, GOLD_WORDS);
}

// QPSK of unit power.
__device__ inline float2 gold_point(const char* tables, unsigned seed, int number) {
  const unsigned both = gold_word(tables, seed, number / 16) >> number % 16 * 2;
  return {both & 1 ? -0.707106781f : 0.707106781f, both & 2 ? -0.707106781f : 0.707106781f};
}

// The CDM group of a subcarrier, and whether it is the second of its pair.
__device__ inline int group_of(const User& user, int subcarrier) {
  return user.dmrs_type == 1 ? subcarrier % 2 : subcarrier / 2 % 3;
}
__device__ inline int parity_in_pair(const User& user, int subcarrier) {
  return (user.dmrs_type == 1 ? subcarrier / 2 : subcarrier) % 2;
}

__device__ inline float2 dmrs_point(const char* tables, const Control* control, const User& user, int symbol,
                                    int subcarrier) {
  const unsigned doubled = 2 * user.dmrs_id, along = subcarrier - PRB * user.reference_prb;
  const unsigned seed = ((control->slot * SYMBOLS + symbol + 1) * (doubled + 1) << 17) + doubled + user.n_scid;
  return gold_point(tables, seed, user.dmrs_type == 1 ? along / 2 : along / 6 * 2 + along % 2);
}

// With transform precoding: `low_papr` of spreading.py, for one of the user's DM-RS symbols.
__device__ inline float2 low_papr_point(const User& user, int row, int subcarrier) {
  const int n = (subcarrier - user.first) / 2, prime = user.root_length;
  const int* const words = user.dmrs_words + 2 * row;
  if (!prime) return turned((words[n / PHASES_IN_A_WORD] >> n % PHASES_IN_A_WORD * 2 & 3) * 0.25f - 0.375f);
  const int m = (n + words[1]) % prime;
  return turned(-float(m * (m + 1) / 2 % prime * words[0] % prime) / prime);
}

__device__ inline bool is_ptrs(const User& user, int symbol, int subcarrier) {
  return user.ptrs_symbols >> symbol & 1 && (subcarrier - user.ptrs_first) % user.ptrs_pitch == 0;
}

// An element's index among the user's data elements, in the order of mapping, or -1.
__device__ inline int element_of(const User& user, int symbol, int subcarrier) {
  const int mask = user.data_masks[symbol], along = subcarrier - user.first;
  if (!(mask >> along % PRB & 1) || is_ptrs(user, symbol, subcarrier)) return -1;
  const int pilots = user.ptrs_symbols >> symbol & 1 ? pieces(subcarrier - user.ptrs_first, user.ptrs_pitch) : 0;
  return user.data_starts[symbol] + along / PRB * count_ones(mask) + count_ones(mask & (1 << along % PRB) - 1) - pilots;
}

// One direction's users in one part of the stages that go by user.
struct Users {
  const User* all;
  const int* starts;

  // The last user whose share starts at or before `place`, or null. The caller checks its end.
  template <class Start>
  __device__ const User* last_before(int place, Start start) const {
    const User* found = nullptr;
    for (int index = starts[0]; index < starts[1] && start(all[index]) <= place; ++index) found = all + index;
    return found;
  }

  __device__ const User* with_block(int block) const {
    const User* const user = last_before(block, [](const User& each) { return each.at.blocks; });
    return user && block < user->at.blocks + user->blocks ? user : nullptr;
  }

  __device__ const User* with_row(int row, int subcarrier, int& layer) const {
    for (int index = starts[0]; index < starts[1]; ++index)
      if (all[index].first <= subcarrier && subcarrier < all[index].first + all[index].width)
        for (layer = 0; layer < all[index].layers; ++layer)
          if (all[index].rows[layer] == row) return all + index;
    return nullptr;
  }
};

__device__ inline Users users_of(const Control* control, bool is_down, int part) {
  return is_down ? Users{control->down, control->down_starts + part} : Users{control->up, control->up_starts + part};
}

using Spectra = const Spectrum* const[SYMBOLS];
