// Walking an LDPC graph. A `Code` comes from graph.py; its tables fold away where loops unroll.
// Its lifting size is z(). That may be known only at run time, and then Z is the largest, and only
// some of the CTA's Z threads have a check.
#pragma once

constexpr int CORE_ROWS = 4;
constexpr int PUNCTURED_COLUMNS = 2;

// The bit that an edge gives to a check. As a choice between two byte offsets, it takes a compare
// and a select; the column and the shift become the constant part of the address.
template <class Code, class Word, int BITS>
__device__ __forceinline__ Word& bit_of(Word (&words)[BITS], int edge, int check) {
  constexpr int SIZE = sizeof(Word);
  const int shift = Code::shift(edge), own = check * SIZE;
  const int base = shift != 0 && check >= Code::z() - shift ? own - Code::z() * SIZE : own;
  return *(Word*)((char*)&words[Code::column(edge) * Code::z() + shift] + base);
}

// The XOR of what a check has on DEGREE edges.
template <class Code, int DEGREE, class Word, int BITS>
__device__ __forceinline__ unsigned parity_of(const Word (&words)[BITS], int first, int check) {
  unsigned parity = 0;
#pragma unroll
  for (int i = 0; i < DEGREE; ++i) parity ^= bit_of<Code>(words, first + i, check);
  return parity;
}

template <class Code, int ROW>
struct Row {
  static constexpr int INDEX = ROW, FIRST = Code::start(ROW), LAST = Code::start(ROW + 1) - 1;
  static constexpr int DEGREE = LAST + 1 - FIRST;
};

// visit(Row<Code, row>()) for each row. `#pragma unroll` would leave a loop over its edges rolled,
// as their number is not known until the outer loop is gone.
template <class Code, int ROW, int STOP, class Visit>
__device__ __forceinline__ void each_row(Visit visit) {
  if constexpr (ROW < STOP) {
    visit(Row<Code, ROW>());
    each_row<Code, ROW + 1, STOP>(visit);
  }
}
