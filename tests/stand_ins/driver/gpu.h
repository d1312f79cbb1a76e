// One process's stand-in GPU. Calls only queue work; a thread runs it late and in a seeded random
// order, which keeps nothing but the order of each stream and the waits for events.
#pragma once
#include <cuda.h>

#include <chrono>
#include <condition_variable>
#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <set>
#include <vector>

#include "machine.h"

using Clock = std::chrono::steady_clock;
using Lock = std::unique_lock<std::mutex>;

constexpr int MOST_SHARED_BYTES = 166912;  // for one CTA that opts in; limits are an A100's

// A point in a stream, such as one record of an event.
struct Mark {
  bool reached = false;
  Clock::time_point time;
};

struct Operation {
  std::function<void()> run;    // without the lock; may be empty
  std::shared_ptr<Mark> waits;  // may be null
  std::shared_ptr<Mark> reaches;
};

struct CUevent_st {
  bool timed;
  std::shared_ptr<Mark> last;
};

// Work as it is enqueued or captured. Events are looked up when it reaches a real stream.
struct Node {
  std::function<void()> run;
  CUevent waits = nullptr, records = nullptr;
  bool continues = false;  // the one before it, with which it is one node of a real graph
};

struct CUgraph_st {
  std::vector<Node> nodes;
  bool spoilt = false;
};

struct CUstream_st {
  int priority = 0;
  std::deque<Operation> queue;
  CUgraph capture = nullptr;
};

struct Refusal {
  CUresult status;
  std::string why;
};

inline void require(bool holds, const char* why, CUresult status = CUDA_ERROR_INVALID_VALUE) {
  if (!holds) throw Refusal{status, why};
}

// Registered host memory has another address on the GPU, as CUDA allows, so that mixing them shows.
constexpr CUdeviceptr MAPPED = 1ull << 60;

struct Ranges : std::map<uintptr_t, size_t> {
  bool hold(uintptr_t start, size_t size) const {
    auto above = upper_bound(start);
    return above != begin() && start + size <= std::prev(above)->first + std::prev(above)->second;
  }
  bool overlap(uintptr_t start, size_t size) const {
    auto above = lower_bound(start + size);
    return above != begin() && start < std::prev(above)->first + std::prev(above)->second;
  }
};

struct Gpu {
  Machine* machine;
  Board* board;
  std::mutex mutex;
  std::condition_variable changed;
  Clock::time_point last_call;
  std::atomic<CUresult> fault = CUDA_SUCCESS;  // this context's own; it never clears
  Ranges memory, pinned;
  size_t allocated = 0;
  std::vector<CUstream> streams;
  std::map<void*, const std::type_info*> handles;
  CUstream_st legacy;

  CUresult status();
  void crash(CUresult status, const std::string& why);
  void enqueue(CUstream stream, Node node);
  void drain(Lock& lock, CUstream stream);
  void forbid_in_capture();
  void pump();

  template <class T>
  T* adopt(T* object) {
    handles[object] = &typeid(T);
    return object;
  }
  template <class T>
  T* known(T* object) {
    auto found = handles.find(object);
    require(found != handles.end() && *found->second == typeid(T),
            "a handle that is null, freed, or of another kind or context",
            CUDA_ERROR_INVALID_HANDLE);
    return object;
  }
};

extern Gpu* gpu;  // from cuInit on; never freed, as its thread outlives main
extern thread_local bool has_context;

// Every call goes through this: it is counted, needs a context, and fails once the GPU has.
CUresult enter(const char* name, const std::function<CUresult(Lock&)>& body,
               bool in_context = true);

#define CALL(...)                                      \
  return enter(__func__, [&](Lock& lock) -> CUresult { \
    __VA_ARGS__;                                       \
    return CUDA_SUCCESS;                               \
  })
#define CALL_WITHOUT_CONTEXT(...) \
  return enter(                   \
      __func__,                   \
      [&](Lock&) -> CUresult {    \
        __VA_ARGS__;              \
        return CUDA_SUCCESS;      \
      },                          \
      false)
