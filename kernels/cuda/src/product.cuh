// One CTA's tile of a complex matrix product: the core of ZF, equalising and precoding.
#pragma once
#include "arithmetic.cuh"

// Which index of the left matrix is contiguous in memory, and so should run along the lanes.
enum class Along { ROWS, DEPTH };

// A slice of one matrix on its way to shared memory, held in registers while the last is in use.
template <int THREADS, int DEPTH, int WIDTH, Along ALONG>
struct Slice {
  static constexpr int SIZE = DEPTH * WIDTH, EACH = pieces(SIZE, THREADS);
  // The padding staggers the banks under a transposing store, and keeps rows 16-byte aligned.
  using Shared = float2[DEPTH][WIDTH + (ALONG == Along::DEPTH ? 2 : 0)];
  float2 values[EACH];

  template <class Visit>
  __device__ static void each(Visit visit) {
    constexpr unsigned RUN = ALONG == Along::DEPTH ? DEPTH : WIDTH;
    static_assert(THREADS % RUN == 0, "a thread keeps its place in the run");
    const int fast = threadIdx.x % RUN;
#pragma unroll
    for (int n = 0; n < EACH; ++n) {
      const int slow = threadIdx.x / RUN + n * (THREADS / RUN);
      if (SIZE % THREADS != 0 && slow >= SIZE / int(RUN)) continue;
      ALONG == Along::DEPTH ? visit(n, fast, slow) : visit(n, slow, fast);
    }
  }

  template <int ALL_DEPTH, int ALL_WIDTH, class Read>
  __device__ void fetch(int first_depth, int first, Read read) {
    each([&](int n, int depth, int across) {
      values[n] = {0, 0};
      if (ALL_DEPTH % DEPTH != 0 && first_depth + depth >= ALL_DEPTH) return;
      if (ALL_WIDTH % WIDTH != 0 && first + across >= ALL_WIDTH) return;
      values[n] = read(first_depth + depth, first + across);
    });
  }

  __device__ void store(Shared& shared) const {
    each([&](int n, int depth, int across) { shared[depth][across] = values[n]; });
  }
};

// Neighbours in shared memory, two at a time.
template <int COUNT>
__device__ inline void load_run(float2 (&run)[COUNT], const float2* from) {
  if constexpr (COUNT == 1) {
    run[0] = *from;
  } else {
#pragma unroll
    for (int i = 0; i < COUNT; i += 2) {
      const float4 pair = *reinterpret_cast<const float4*>(from + i);
      run[i] = float2{pair.x, pair.y};
      run[i + 1] = float2{pair.z, pair.w};
    }
  }
}

// `Tile` comes from tiles.py. The grid is (product, symbol and tile of columns, tile of rows).
// A thread owns OWN_ROWS x OWN_COLUMNS neighbouring sums, and LANES adjacent lanes share rows.
template <class Tile, Along ALONG>
struct Product {
  static constexpr int LANES = Tile::COLUMNS / Tile::OWN_COLUMNS;
  static constexpr int COLUMN_TILES = pieces(Tile::ALL_COLUMNS, Tile::COLUMNS);
  using Left = Slice<Tile::THREADS, Tile::DEPTH, Tile::ROWS, ALONG>;
  using Right = Slice<Tile::THREADS, Tile::DEPTH, Tile::COLUMNS, Along::ROWS>;

  // With two buffers, one barrier a slice is enough.
  struct Shared {
    alignas(16) typename Left::Shared left[2];
    alignas(16) typename Right::Shared right[2];
  };

  float2 sums[Tile::OWN_ROWS][Tile::OWN_COLUMNS] = {};

  __device__ static int symbol() { return blockIdx.y / COLUMN_TILES; }
  __device__ static int column_tile() { return blockIdx.y % COLUMN_TILES; }
  __device__ static int first_row() { return blockIdx.z * Tile::ROWS; }
  __device__ static int first_column() { return column_tile() * Tile::COLUMNS; }
  __device__ static int own_row() { return threadIdx.x / LANES * Tile::OWN_ROWS; }
  __device__ static int own_column() { return threadIdx.x % LANES * Tile::OWN_COLUMNS; }
  __device__ static int row(int r) { return first_row() + own_row() + r; }

  __device__ static bool has_row(int r) {
    return Tile::ALL_ROWS % Tile::ROWS == 0 || row(r) < Tile::ALL_ROWS;
  }

  // sums[row][column] = the sum over depth of left(depth, row) * right(depth, column).
  template <class ReadLeft, class ReadRight>
  __device__ void multiply(Shared& shared, ReadLeft read_left, ReadRight read_right) {
    Left left;
    Right right;
    const auto fetch = [&](int depth) {
      left.template fetch<Tile::ALL_DEPTH, Tile::ALL_ROWS>(depth, first_row(), read_left);
      right.template fetch<Tile::ALL_DEPTH, Tile::ALL_COLUMNS>(depth, first_column(), read_right);
    };
    fetch(0);
#pragma unroll 1
    for (int depth = 0, buffer = 0; depth < Tile::ALL_DEPTH; depth += Tile::DEPTH, buffer ^= 1) {
      left.store(shared.left[buffer]);
      right.store(shared.right[buffer]);
      __syncthreads();
      if (depth + Tile::DEPTH < Tile::ALL_DEPTH) fetch(depth + Tile::DEPTH);
      accumulate(shared.left[buffer], shared.right[buffer]);
    }
  }

  // visit(column, sum) for this thread's r-th row, if it exists.
  template <class Visit>
  __device__ void each_in_row(int r, Visit visit) const {
    if (!has_row(r)) return;
#pragma unroll
    for (int c = 0; c < Tile::OWN_COLUMNS; ++c) {
      const int column = first_column() + own_column() + c;
      if (Tile::ALL_COLUMNS % Tile::COLUMNS != 0 && column >= Tile::ALL_COLUMNS) continue;
      visit(column, sums[r][c]);
    }
  }

  // visit(row, column, sum)
  template <class Visit>
  __device__ void each(Visit visit) const {
#pragma unroll
    for (int r = 0; r < Tile::OWN_ROWS; ++r)
      each_in_row(r, [&](int column, float2 sum) { visit(row(r), column, sum); });
  }

  // start(row)[column] = value(row, column, sum). Rows of an even length must be 16-byte aligned:
  // a thread's two neighbours then go in one store, so that a warp touches each sector once.
  template <class Start, class Value>
  __device__ void store(Start start, Value value) const {
    if constexpr (Tile::OWN_COLUMNS == 2 && Tile::ALL_COLUMNS % 2 == 0) {
      const int column = first_column() + own_column();
      if (Tile::ALL_COLUMNS % Tile::COLUMNS != 0 && column >= Tile::ALL_COLUMNS) return;
#pragma unroll
      for (int r = 0; r < Tile::OWN_ROWS; ++r) {
        if (!has_row(r)) return;
        const float2 a = value(row(r), column, sums[r][0]);
        const float2 b = value(row(r), column + 1, sums[r][1]);
        *reinterpret_cast<float4*>(start(row(r)) + column) = {a.x, a.y, b.x, b.y};
      }
    } else {
      each([&](int row, int column, float2 sum) { start(row)[column] = value(row, column, sum); });
    }
  }

 private:
  __device__ void accumulate(const typename Left::Shared& left,
                             const typename Right::Shared& right) {
#pragma unroll
    for (int depth = 0; depth < Tile::DEPTH; ++depth) {
      float2 a[Tile::OWN_ROWS], b[Tile::OWN_COLUMNS];
      load_run(a, &left[depth][own_row()]);
      load_run(b, &right[depth][own_column()]);
#pragma unroll
      for (int r = 0; r < Tile::OWN_ROWS; ++r)
#pragma unroll
        for (int c = 0; c < Tile::OWN_COLUMNS; ++c) add_product(sums[r][c], a[r], b[c]);
    }
  }
};
