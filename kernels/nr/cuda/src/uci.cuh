// Which of a user's elements carry control information, by the combs of uci.py.
#pragma once
#include "slot.cuh"

struct Comb {
  int word;

  __device__ int step() const { return word >> 16; }
  __device__ int count() const { return word & 0xffff; }
  __device__ bool has(int index) const { return index % step() == 0 && index / step() < count(); }
  __device__ int before(int index) const { return min(pieces(index, step()), count()); }
};

// An element's place among those of the data and of UCI, or -1. If it is the ACK's, any other
// stream has an erasure there.
struct Route {
  int data, ack, csi;
};

__device__ inline int uci_start(const User& user) { return user.at.llrs + user.bits * user.plane_pitch; }

__device__ inline Route route_of(const User& user, int symbol, int element) {
  const bool is_long = user.uci_elements[0] == 0;
  int acks = 0, ones = 0, twos = 0;
#pragma unroll 1
  for (const int* words = user.uci_combs; words < user.uci_combs + 4 * symbol; words += 4)
    acks += Comb{words[1]}.count(), ones += Comb{words[2]}.count(), twos += Comb{words[3]}.count();
  const int* const words = user.uci_combs + 4 * symbol;
  const Comb first = {words[0]}, ack = {words[1]}, one = {words[2]}, two = {words[3]};
  const int index = element - user.data_starts[symbol], firsts = first.before(index);
  const int own = first.has(index) && ack.has(firsts) ? acks + ack.before(firsts) : -1;
  if (is_long && own >= 0) return {-1, own, -1};
  ones += one.before(index - firsts);
  if (!first.has(index) && one.has(index - firsts)) return {-1, -1, user.uci_elements[1] + ones};
  const int rest = index - is_long * firsts - one.before(index - firsts);
  twos += two.before(rest);
  if (two.has(rest)) return {-1, own, user.uci_elements[1] + user.uci_elements[2] + twos};
  return {element - is_long * (acks + firsts) - ones - twos, own, -1};
}
