// LDPC encoding by a CTA of Z threads, each with one check of every row. A bit takes a byte.
#pragma once
#include "graph.cuh"

// `word` is shared memory. `message(i)` gives an information bit; `sent` gets all but the first 2Z.
template <class Code, class Message>
__device__ inline void encode(unsigned char (&word)[Code::CORE_COLUMNS * Code::Z], Message message,
                              unsigned char* __restrict__ sent) {
  const int check = threadIdx.x;
  // Each row ends in the only column that it does not know yet.
  const auto rest = [&](auto row) {
    return parity_of<Code, row.DEGREE - 1>(word, row.FIRST, check);
  };
  const auto solve = [&](auto row) { bit_of<Code>(word, row.LAST, check) = rest(row); };
  const auto send = [&](int column, unsigned bit) {
    sent[(column - PUNCTURED_COLUMNS) * Code::z() + check] = bit;
  };
#pragma unroll
  for (int column = 0; column < Code::INFO_COLUMNS; ++column)
    if (Code::has_check()) word[column * Code::z() + check] = message(column * Code::z() + check);
  __syncthreads();
  // In the total of the core rows all parity cancels, but for one shift of its first column.
  if (Code::has_check()) solve(Row<Code, Code::ROWS>());
  __syncthreads();
  // The other three columns are unshifted in these rows, so a thread reads only its own results.
  if (Code::has_check()) each_row<Code, 0, CORE_ROWS - 1>(solve);
  __syncthreads();
  if (!Code::has_check()) return;
#pragma unroll
  for (int column = PUNCTURED_COLUMNS; column < Code::CORE_COLUMNS; ++column)
    send(column, word[column * Code::z() + check]);
  each_row<Code, CORE_ROWS, Code::ROWS>([&](auto row) {
    if (row.INDEX < Code::rows()) send(Code::INFO_COLUMNS + row.INDEX, rest(row));
  });
}
