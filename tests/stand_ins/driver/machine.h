// The stand-in machine: its GPUs, as a file that the test and every process under it map.
#pragma once
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <atomic>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <string>

constexpr int MOST_GPUS = 8;
constexpr char GPU_NAME[] = "stand-in, not a GPU";

enum Order { SHUFFLED, PAUSED, LAST_STREAM_FIRST, IN_TURN };

// `machine.py` has the same layout.
struct Board {
  std::atomic<int64_t> present, failure, memory_bytes, capability, foreign_percent, pid;
  std::atomic<int64_t> nvml_failures;
  std::atomic<int64_t> order, calls, graph_launches, graph_nodes, value_writes, kernels, waiting_ctas;
};

struct Machine {
  std::atomic<int64_t> seed, cuda_version, nvml_starts, nvml_surveys;
  Board boards[MOST_GPUS];
};

inline std::string in_folder(const char* name) {
  return std::string(getenv("STAND_IN_GPUS")) + "/" + name;
}

// Null when no test has set one up.
inline Machine* map_machine() {
  int file = getenv("STAND_IN_GPUS") ? open(in_folder("machine").c_str(), O_RDWR) : -1;
  if (file < 0) return nullptr;
  void* memory = mmap(nullptr, sizeof(Machine), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
  close(file);
  return static_cast<Machine*>(memory);
}

inline std::string uuid_of(int board) { return "GPU-stand-in-" + std::to_string(board); }

// Any line in this log fails the test, even if the caller shrugs off the status.
inline void log_misuse(const std::string& what) {
  if (FILE* log = fopen(in_folder("misuse").c_str(), "a")) {
    fprintf(log, "%s\n", what.c_str());
    fclose(log);
  }
}
