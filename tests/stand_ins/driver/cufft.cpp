// cuFFT. A transform holds its work area across two steps of its stream, so that another which
// could run at the same time on a GPU sometimes does here.
#include <cufft.h>

#include <complex>
#include <numbers>
#include <utility>

#include "gpu.h"

namespace {

using Complex = std::complex<double>;

struct Plan {
  bool allocates = true, has_work_area = false;
  int size = 0, batch = 0;
  CUstream stream = nullptr;
  uintptr_t work_area = 0;
  size_t bytes() const { return sizeof(cufftComplex) * size * batch; }
  // The real library needs none for some sizes, and so here.
  size_t work_bytes() const { return size < 2048 ? bytes() : 0; }
};

std::deque<Plan>& plans = *new std::deque<Plan>;
Ranges& busy_areas = *new Ranges;  // the GPU's thread alone uses it

Plan& plan_of(cufftHandle handle) {
  require(handle >= 1 && size_t(handle) <= plans.size(), "no such plan");
  return plans[handle - 1];
}

// Decimation in time, by the least factor of `size`.
void transform(const std::complex<float>* in, Complex* out, int size, int stride,
               const std::vector<Complex>& roots) {
  if (size == 1) return void(*out = *in);
  int factor = 2;
  while (size % factor) factor++;
  int rest = size / factor;
  for (int r = 0; r < factor; r++)
    transform(in + r * stride, out + r * rest, rest, stride * factor, roots);
  std::vector<Complex> column(factor == 2 ? 0 : factor);
  for (int k = 0; k < rest; k++) {
    if (factor == 2) {
      Complex odd = out[rest + k] * roots[k * stride];
      out[rest + k] = out[k] - odd;
      out[k] += odd;
      continue;
    }
    for (int r = 0; r < factor; r++) column[r] = std::exchange(out[r * rest + k], 0);
    for (int bin = k; bin < size; bin += rest)
      for (int r = 0; r < factor; r++) out[bin] += column[r] * roots[r * bin % size * stride];
  }
}

void run(const Plan& plan, const cufftComplex* in, cufftComplex* out, int direction) {
  std::vector<Complex> roots(plan.size), row(plan.size);
  for (int k = 0; k < plan.size; k++)
    roots[k] = std::polar(1.0, direction * 2 * std::numbers::pi * k / plan.size);
  for (int start = 0; start < plan.size * plan.batch; start += plan.size) {
    transform(reinterpret_cast<const std::complex<float>*>(in + start), row.data(), plan.size, 1,
              roots);
    for (int k = 0; k < plan.size; k++)
      out[start + k] = {float(row[k].real()), float(row[k].imag())};
  }
}

cufftResult call(const char* name, const std::function<void()>& body) {
  CUresult status = enter(name, [&](Lock&) { return body(), CUDA_SUCCESS; });
  return !status                              ? CUFFT_SUCCESS
         : status == CUDA_ERROR_INVALID_VALUE ? CUFFT_INVALID_VALUE
                                              : CUFFT_EXEC_FAILED;
}

}  // namespace

cufftResult cufftCreate(cufftHandle* handle) {
  return call(__func__, [&] {
    plans.emplace_back();
    *handle = plans.size();
  });
}

cufftResult cufftSetAutoAllocation(cufftHandle handle, int allocates) {
  return call(__func__, [&] {
    require(!plan_of(handle).size, "the plan has been made already");
    plan_of(handle).allocates = allocates;
  });
}

cufftResult cufftMakePlan1d(cufftHandle handle, int size, cufftType type, int batch, size_t* work) {
  return call(__func__, [&] {
    Plan& plan = plan_of(handle);
    gpu->forbid_in_capture();
    require(!plan.size && size > 0 && batch > 0 && type == CUFFT_C2C,
            "a second or impossible plan");
    require(!plan.allocates, "all streams would share the plan's own work area");
    plan.size = size;
    plan.batch = batch;
    *work = plan.work_bytes();
  });
}

cufftResult cufftSetWorkArea(cufftHandle handle, void* area) {
  return call(__func__, [&] {
    plan_of(handle).work_area = uintptr_t(area);
    plan_of(handle).has_work_area = true;
  });
}

cufftResult cufftSetStream(cufftHandle handle, cudaStream_t stream) {
  return call(__func__, [&] { plan_of(handle).stream = gpu->known(stream); });
}

cufftResult cufftExecC2C(cufftHandle handle, cufftComplex* in, cufftComplex* out, int direction) {
  return call(__func__, [&] {
    Plan plan = plan_of(handle);
    require(plan.size && plan.stream, "the plan is not made, or has no stream");
    require(direction == CUFFT_FORWARD || direction == CUFFT_INVERSE, "no such direction");
    require(plan.has_work_area, "the plan was given no work area");
    uintptr_t area = plan.work_bytes() ? plan.work_area : uintptr_t(in);
    for (uintptr_t address : {uintptr_t(in), uintptr_t(out), area})
      require(address % sizeof(cufftComplex) == 0 && gpu->memory.hold(address, plan.bytes()),
              "the data or the work area is misaligned, or leaves allocated device memory");
    if (!plan.work_bytes())
      return gpu->enqueue(plan.stream, {[=] { run(plan, in, out, direction); }});
    gpu->enqueue(plan.stream, {[=] {
                   if (busy_areas.overlap(plan.work_area, plan.bytes()))
                     gpu->crash(CUDA_ERROR_LAUNCH_FAILED,
                                "two running transforms share a work area");
                   busy_areas[plan.work_area] = plan.bytes();
                 }});
    gpu->enqueue(plan.stream, {[=] {
                   run(plan, in, out, direction);
                   std::fill_n(reinterpret_cast<char*>(plan.work_area), plan.bytes(), 0xFF);
                   busy_areas.erase(plan.work_area);
                 }, nullptr, nullptr, true});
  });
}
