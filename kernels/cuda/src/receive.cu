// The receive windows of symbols that lie one after another, all in one format.
#include "window.cuh"

// Grid: (stretch of the window, antenna, symbol).
extern "C" __global__ void __launch_bounds__(COPY_THREADS)
    convert_samples(const SampleRun<IqPart>* __restrict__ samples, Spectrum* __restrict__ out) {
  convert_stretch(samples, blockIdx.z * ANTENNAS + blockIdx.y, out[blockIdx.z].bins[blockIdx.y]);
}
