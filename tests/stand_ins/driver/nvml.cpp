// NVML, in the terms of its Python module. As in the real one, GPUs are listed when it starts.
#include <chrono>
#include <cstring>
#include <mutex>
#include <vector>

#include "machine.h"

namespace {

enum {
  OK,
  UNINITIALIZED,
  INVALID_ARGUMENT,
  NOT_SUPPORTED,
  NOT_FOUND = 6,
  INSUFFICIENT_SIZE,
  DRIVER_NOT_LOADED = 9,
  GPU_IS_LOST = 15,
  UNKNOWN = 999
};
constexpr unsigned FOREIGN_PID = 1;

struct Memory {
  unsigned long long total, free, used;
};
struct Utilisation {
  unsigned gpu, memory;
};
struct Process {
  unsigned pid;
  unsigned long long memory;
  unsigned gpu_instance, compute_instance;
};
struct Sample {
  unsigned pid;
  unsigned long long time;
  unsigned sm, memory, encoder, decoder;
};

std::mutex mutex;
int users = 0;
Machine* machine = nullptr;
std::vector<Board*> listed;
Board instance;  // the first GPU's one MIG instance, which has an eighth of its memory

int state(Board* board) {
  return !users ? UNINITIALIZED : !board->present || board->failure == 999 ? GPU_IS_LOST : OK;
}
int text(const std::string& value, char* out, unsigned size) {
  return snprintf(out, size, "%s", value.c_str()), OK;
}

// Our last worker, as busy as can be, and the stranger if there is one.
template <class Row>
int processes(Board* board, Row* rows, unsigned* count,
              Row (*make)(unsigned pid, unsigned percent)) {
  std::vector<Row> found;
  if (board->pid) found.push_back(make(board->pid, 100 - board->foreign_percent));
  if (board->foreign_percent) found.push_back(make(FOREIGN_PID, board->foreign_percent));
  bool fits = rows && *count >= found.size();
  *count = found.size();
  if (fits) std::copy(found.begin(), found.end(), rows);
  return state(board) ? state(board) : fits || found.empty() ? OK : INSUFFICIENT_SIZE;
}

}  // namespace

extern "C" {

int nvmlInitWithFlags(unsigned) {
  std::lock_guard lock(mutex);
  if (!users) {
    if (!(machine = map_machine())) return DRIVER_NOT_LOADED;
    listed.clear(), machine->nvml_starts++;
    instance.present = 1, instance.memory_bytes = machine->boards[0].memory_bytes / 8;
    for (Board& board : machine->boards)
      if (board.present) listed.push_back(&board);
  }
  return users++, OK;
}

int nvmlShutdown() {
  std::lock_guard lock(mutex);
  if (!users) return UNINITIALIZED;
  if (!--users) munmap(machine, sizeof(Machine));
  return OK;
}

const char* nvmlErrorString(int) { return "an error of the stand-in"; }
int nvmlSystemGetDriverVersion(char* out, unsigned size) { return text("stand-in", out, size); }
int nvmlSystemGetCudaDriverVersion(int* version) { return *version = machine->cuda_version, OK; }
int nvmlDeviceGetCount_v2(unsigned* count) {
  if (users) machine->nvml_surveys++;
  return *count = listed.size(), users ? OK : UNINITIALIZED;
}

int nvmlDeviceGetHandleByIndex_v2(unsigned index, Board** board) {
  if (index >= listed.size()) return INVALID_ARGUMENT;
  *board = listed[index];
  return (*board)->nvml_failures ? (*board)->nvml_failures--, UNKNOWN : state(*board);
}

int nvmlDeviceGetHandleByUUID(const char* uuid, Board** board) {
  return *board = &instance, strcmp(uuid, "MIG-stand-in") ? NOT_FOUND : OK;
}

int nvmlDeviceGetDeviceHandleFromMigDeviceHandle(Board* board, Board** parent) {
  return *parent = machine->boards, board == &instance ? OK : INVALID_ARGUMENT;
}

int nvmlDeviceGetUUID(Board* board, char* out, unsigned size) {
  return text(uuid_of(board - machine->boards), out, size), state(board);
}

int nvmlDeviceGetName(Board* board, char* out, unsigned size) {
  return text(GPU_NAME, out, size), state(board);
}

int nvmlDeviceGetCudaComputeCapability(Board* board, int* major, int* minor) {
  return *major = board->capability / 10, *minor = board->capability % 10, state(board);
}

int nvmlDeviceGetMemoryInfo(Board* board, Memory* memory) {
  unsigned long long total = board->memory_bytes;
  return *memory = {total, total, 0}, state(board);
}

int nvmlDeviceGetUtilizationRates(Board* board, Utilisation* rates) {
  return *rates = {unsigned(board->foreign_percent), 0}, state(board);
}

// Each board draws 100 W, and those before Volta have no counter.
int nvmlDeviceGetTotalEnergyConsumption(Board* board, unsigned long long* millijoules) {
  auto now = std::chrono::steady_clock::now().time_since_epoch();
  *millijoules = std::chrono::duration_cast<std::chrono::microseconds>(now).count() / 10;
  return board->capability < 70 ? NOT_SUPPORTED : state(board);
}

int nvmlDeviceGetMaxPcieLinkGeneration(Board* board, unsigned* value) {
  return *value = 4, state(board);
}
int nvmlDeviceGetMaxPcieLinkWidth(Board* board, unsigned* value) {
  return *value = 16, state(board);
}

int nvmlDeviceGetComputeRunningProcesses_v3(Board* board, unsigned* count, Process* rows) {
  return processes<Process>(board, rows, count,
                            [](unsigned pid, unsigned) { return Process{pid}; });
}

int nvmlDeviceGetProcessUtilization(Board* board, Sample* rows, unsigned* count,
                                    unsigned long long) {
  int status = processes<Sample>(board, rows, count,
                                 [](unsigned pid, unsigned sm) { return Sample{pid, 0, sm}; });
  return !status && !*count ? NOT_FOUND : status;
}

}  // extern "C"
