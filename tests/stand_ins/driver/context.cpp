// Start-up, the device's properties, and memory.
#include <dlfcn.h>

#include <cstring>
#include <thread>

#include "gpu.h"

namespace {

constexpr size_t GUARD = 256;  // between allocations, so that an overrun is in no other
constexpr int POISON = 0xFF;   // NaNs
CUcontext primary() { return reinterpret_cast<CUcontext>(gpu); }
void* host(CUdeviceptr address) { return reinterpret_cast<void*>(address); }

void check_copy(CUdeviceptr device, const void* pinned, size_t size) {
  require(size > 0, "an empty copy, which a graph refuses");
  require(gpu->memory.hold(device, size), "the copy leaves allocated device memory");
  require(gpu->pinned.hold(uintptr_t(pinned), size), "the copy leaves pinned host memory");
}

}  // namespace

extern "C" {

// The bindings ask by a function's plain name, and cuda.h has given ours their version suffixes.
CUresult cuGetProcAddress(const char* name, void** function, int, cuuint64_t,
                          CUdriverProcAddressQueryResult* found) {
  Dl_info self;
  dladdr(reinterpret_cast<void*>(&enter), &self);
  static void* library = dlopen(self.dli_fname, RTLD_NOW | RTLD_NOLOAD);
  *function = dlsym(library, name);
  if (!*function) *function = dlsym(library, (std::string(name) + "_v2").c_str());
  if (found)
    *found = *function ? CU_GET_PROC_ADDRESS_SUCCESS : CU_GET_PROC_ADDRESS_SYMBOL_NOT_FOUND;
  return CUDA_SUCCESS;
}

CUresult cuDriverGetVersion(int* version) {
  static Machine* machine = map_machine();
  *version = machine ? machine->cuda_version.load() : 0;
  return CUDA_SUCCESS;
}

CUresult cuInit(unsigned flags) {
  if (gpu || flags) return flags ? CUDA_ERROR_INVALID_VALUE : CUDA_SUCCESS;
  Machine* machine = map_machine();
  const char* visible = getenv("CUDA_VISIBLE_DEVICES");
  for (int index = 0; machine && visible && index < MOST_GPUS; index++) {
    Board& board = machine->boards[index];
    if (uuid_of(index) != visible) continue;
    if (!board.present || board.failure) return CUDA_ERROR_NO_DEVICE;
    board.pid = getpid(), board.waiting_ctas = 0;
    gpu = new Gpu{machine, &board};
    gpu->streams.push_back(&gpu->legacy);
    std::thread(&Gpu::pump, gpu).detach();
    return CUDA_SUCCESS;
  }
  if (machine) log_misuse("cuInit: the process does not see exactly one GPU, by its UUID");
  return CUDA_ERROR_NO_DEVICE;
}

CUresult cuDeviceGet(CUdevice* device, int ordinal) {
  CALL_WITHOUT_CONTEXT({
    require(ordinal == 0, "no such device", CUDA_ERROR_INVALID_DEVICE);
    *device = 0;
  });
}

CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute attribute, CUdevice) {
  CALL_WITHOUT_CONTEXT({
    switch (attribute) {
      case CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT:
        *value = 108;
        break;
      case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR:
        *value = gpu->board->capability / 10;
        break;
      case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR:
        *value = gpu->board->capability % 10;
        break;
      case CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN:
        *value = MOST_SHARED_BYTES;
        break;
      default:
        require(false, "an attribute that the stand-in lacks");
    }
  });
}

CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice) {
  CALL_WITHOUT_CONTEXT(*context = primary());
}

CUresult cuCtxSetCurrent(CUcontext context) {
  CALL_WITHOUT_CONTEXT({
    require(!context || context == primary(), "no such context", CUDA_ERROR_INVALID_CONTEXT);
    has_context = context;
  });
}

CUresult cuCtxSynchronize() {
  CALL({
    gpu->forbid_in_capture();
    for (CUstream stream : std::vector(gpu->streams)) gpu->drain(lock, stream);
    return gpu->status();
  });
}

CUresult cuMemGetInfo(size_t* free, size_t* total) {
  CALL({
    *total = gpu->board->memory_bytes;
    *free = *total - gpu->allocated;
  });
}

CUresult cuMemAlloc(CUdeviceptr* address, size_t size) {
  CALL({
    require(size > 0, "an empty allocation");
    if (gpu->allocated + size > size_t(gpu->board->memory_bytes)) return CUDA_ERROR_OUT_OF_MEMORY;
    void* memory = aligned_alloc(256, (size + 2 * GUARD) / GUARD * GUARD);
    *address = CUdeviceptr(memset(memory, POISON, size));
    gpu->memory[*address] = size;
    gpu->allocated += size;
  });
}

CUresult cuMemFree(CUdeviceptr address) {
  CALL({
    require(gpu->memory.count(address), "not an allocation");
    for (CUstream stream : std::vector(gpu->streams)) gpu->drain(lock, stream);
    gpu->allocated -= gpu->memory.extract(address).mapped();
    free(host(address));
  });
}

CUresult cuMemHostAlloc(void** memory, size_t size, unsigned) {
  CALL({
    *memory = memset(malloc(size + GUARD), POISON, size);
    gpu->pinned[uintptr_t(*memory)] = size;
  });
}

CUresult cuMemHostRegister(void* memory, size_t size, unsigned) {
  CALL({
    require(size > 0 && msync(memory, size, MS_ASYNC) == 0, "not whole mapped pages");
    require(!gpu->board->waiting_ctas, "it may wait for a kernel that waits for the host");
    require(!gpu->pinned.overlap(uintptr_t(memory), size), "it is pinned already",
            CUDA_ERROR_HOST_MEMORY_ALREADY_REGISTERED);
    gpu->pinned[uintptr_t(memory)] = size;
  });
}

CUresult cuMemHostGetDevicePointer(CUdeviceptr* address, void* memory, unsigned flags) {
  CALL({
    require(!flags && gpu->pinned.hold(uintptr_t(memory), 1), "the memory is not pinned");
    *address = CUdeviceptr(memory) | MAPPED;
  });
}

// As in CUDA, it returns once the bytes are staged, and non-blocking streams do not wait for it.
CUresult cuMemcpyHtoD(CUdeviceptr target, const void* source, size_t size) {
  CALL({
    gpu->forbid_in_capture();
    require(gpu->memory.hold(target, size), "the copy leaves allocated device memory");
    std::string staged(static_cast<const char*>(source), size);
    gpu->enqueue(&gpu->legacy, {[=] { memcpy(host(target), staged.data(), size); }});
  });
}

CUresult cuMemcpyDtoH(void* target, CUdeviceptr source, size_t size) {
  CALL({
    gpu->forbid_in_capture();
    require(gpu->memory.hold(source, size), "the copy leaves allocated device memory");
    gpu->drain(lock, &gpu->legacy);
    memcpy(target, host(source), size);
  });
}

CUresult cuMemcpyHtoDAsync(CUdeviceptr target, const void* source, size_t size, CUstream stream) {
  CALL({
    check_copy(target, source, size);
    gpu->enqueue(gpu->known(stream), {[=] { memcpy(host(target), source, size); }});
  });
}

CUresult cuMemcpyDtoHAsync(void* target, CUdeviceptr source, size_t size, CUstream stream) {
  CALL({
    check_copy(source, target, size);
    gpu->enqueue(gpu->known(stream), {[=] { memcpy(target, host(source), size); }});
  });
}

CUresult cuMemcpy2DAsync(const CUDA_MEMCPY2D* given, CUstream stream) {
  CALL({
    CUDA_MEMCPY2D copy = *given;
    size_t width = copy.WidthInBytes;
    require(copy.srcMemoryType == CU_MEMORYTYPE_HOST && copy.dstMemoryType == CU_MEMORYTYPE_DEVICE,
            "a direction that the stand-in lacks");
    require(!(copy.srcXInBytes | copy.srcY | copy.dstXInBytes | copy.dstY) && copy.Height,
            "an origin that the stand-in lacks, or no rows");
    require(copy.srcPitch >= width && copy.dstPitch >= width, "a pitch below the width");
    auto source = [=](size_t row) { return (const char*)copy.srcHost + row * copy.srcPitch; };
    auto target = [=](size_t row) { return copy.dstDevice + row * copy.dstPitch; };
    for (size_t row = 0; row < copy.Height; row++) check_copy(target(row), source(row), width);
    gpu->enqueue(gpu->known(stream), {[=] {
      for (size_t row = 0; row < copy.Height; row++) memcpy(host(target(row)), source(row), width);
    }});
  });
}

CUresult cuMemsetD8Async(CUdeviceptr target, unsigned char value, size_t size, CUstream stream) {
  CALL({
    require(gpu->memory.hold(target, size), "it leaves allocated device memory");
    gpu->enqueue(gpu->known(stream), {[=] { memset(host(target), value, size); }});
  });
}

CUresult cuStreamWriteValue32(CUstream stream, CUdeviceptr target, cuuint32_t value,
                              unsigned flags) {
  CALL({
    bool mapped = target & MAPPED && gpu->pinned.hold(target ^ MAPPED, 4);
    require(mapped || gpu->memory.hold(target, 4), "not an address that the GPU can reach");
    require(target % 4 == 0 && !flags, "a misaligned word, or one without a barrier");
    auto word = static_cast<std::atomic<uint32_t>*>(host(target & ~MAPPED));
    gpu->enqueue(gpu->known(stream), {[=] { *word = value; }});
    gpu->board->value_writes += !stream->capture;
  });
}

}  // extern "C"
