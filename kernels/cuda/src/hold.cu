// Keeps one SM for each CTA from all other kernels, by taking the SM's whole register file.

constexpr int REGISTERS = 65536 / HOLD_THREADS;

struct Lease {
  int holder;  // the launch that may go on
  int pulse;   // the host changes it to show that it is alive
};

// The lease is in host memory. It lapses after `patience` x 2^20 cycles without a pulse.
extern "C" __global__ void __launch_bounds__(HOLD_THREADS, 1)
    hold_sms(volatile Lease* lease, int holder, int patience) {
  if (holder < 0) {  // never so, but the registers that this needs are allotted all the same
    volatile int* words = &lease->holder + threadIdx.x;
    int ballast[REGISTERS];
#pragma unroll
    for (int i = 0; i < REGISTERS; ++i) ballast[i] = words[i];
#pragma unroll
    for (int i = 0; i < REGISTERS; ++i) words[i] = ballast[i];
  }
  if (threadIdx.x == 0) {
    long long renewed = clock64();
    int seen = lease->pulse;
    while (lease->holder == holder && (clock64() - renewed) >> 20 < patience) {
      __nanosleep(100000);  // each poll crosses the link that frames need
      if (const int pulse = lease->pulse; pulse != seen) seen = pulse, renewed = clock64();
    }
  }
  __syncthreads();  // a warp that left would give its registers back
}
