// The channel, only to be saved.
#include "layers.cuh"

// Grid: (PRB of the part, layer of its band). A thread has a subcarrier, and every few antennas.
extern "C" __global__ void __launch_bounds__(PRB * CHUNK)
    save_channel(const char* __restrict__ tables, const Control* __restrict__ control, int number,
                 const Sounding* __restrict__ sounding, float2* __restrict__ out) {
  __shared__ Mix mix;
  const Part part(tables, control, number);
  const int place = blockIdx.x * PRB + threadIdx.x % PRB;
  const Band* const band = part.band(part.first + place);
  if (part.first + place >= part.stop || !band || int(blockIdx.y) >= band->layers) return;
  if (threadIdx.x == 0) mix.design(part, *sounding, band->sources[blockIdx.y], IN_THE_MIDDLE);
  __syncthreads();
  for (int antenna = threadIdx.x / PRB; antenna < ANTENNAS; antenna += CHUNK)
    out[(mix.row * ANTENNAS + antenna) * WIDTH + place] = mix.channel(*sounding, antenna, place);
}
