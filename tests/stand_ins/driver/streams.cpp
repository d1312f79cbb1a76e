// Streams, events and graphs.
#include <algorithm>
#include <utility>

#include "gpu.h"

struct CUgraphExec_st {
  std::vector<Node> nodes;
  CUevent_st ended;  // a graph never overlaps itself
};

namespace {

constexpr int LEAST_PRIORITY = 0, GREATEST_PRIORITY = -5;

// A capture's own forks and joins are not modelled, so an event there must be an external one.
void check_event_flags(CUstream stream, unsigned flags) {
  require(flags == (gpu->known(stream)->capture ? 1 : 0),
          "an event must be external in a capture, and only there", CUDA_ERROR_ILLEGAL_STATE);
}

void check_not_capturing(CUstream stream) {
  if (gpu->known(stream)->capture) stream->capture->spoilt = true;
  require(!stream->capture, "the stream is capturing", CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED);
}

}  // namespace

extern "C" {

CUresult cuCtxGetStreamPriorityRange(int* least, int* greatest) {
  CALL({
    *least = LEAST_PRIORITY;
    *greatest = GREATEST_PRIORITY;
  });
}

CUresult cuStreamCreateWithPriority(CUstream* stream, unsigned flags, int priority) {
  CALL({
    require(flags == CU_STREAM_NON_BLOCKING, "a stream that waits for the default one");
    *stream = gpu->adopt(new CUstream_st{std::clamp(priority, GREATEST_PRIORITY, LEAST_PRIORITY)});
    gpu->streams.push_back(*stream);
  });
}

CUresult cuStreamGetPriority(CUstream stream, int* priority) {
  CALL(*priority = gpu->known(stream)->priority);
}

CUresult cuStreamQuery(CUstream stream) {
  CALL({
    check_not_capturing(stream);
    if (!stream->queue.empty()) return CUDA_ERROR_NOT_READY;
  });
}

CUresult cuStreamSynchronize(CUstream stream) {
  CALL({
    check_not_capturing(stream);
    gpu->drain(lock, stream);
    return gpu->status();
  });
}

CUresult cuEventCreate(CUevent* event, unsigned flags) {
  CALL({
    require(flags <= CU_EVENT_DISABLE_TIMING, "flags that the stand-in lacks");
    *event = gpu->adopt(new CUevent_st{!(flags & CU_EVENT_DISABLE_TIMING)});
  });
}

CUresult cuEventRecordWithFlags(CUevent event, CUstream stream, unsigned flags) {
  CALL({
    check_event_flags(stream, flags);
    gpu->enqueue(stream, {{}, nullptr, gpu->known(event)});
  });
}

CUresult cuEventRecord(CUevent event, CUstream stream) {
  return cuEventRecordWithFlags(event, stream, 0);
}

CUresult cuStreamWaitEvent(CUstream stream, CUevent event, unsigned flags) {
  CALL({
    check_event_flags(stream, flags);
    gpu->enqueue(stream, {{}, gpu->known(event)});
  });
}

CUresult cuEventSynchronize(CUevent event) {
  CALL({
    auto mark = gpu->known(event)->last;
    while (mark && !mark->reached && !gpu->status())
      gpu->changed.wait_for(lock, std::chrono::milliseconds(20));
    return gpu->status();
  });
}

CUresult cuEventElapsedTime(float* milliseconds, CUevent start, CUevent end) {
  CALL({
    for (CUevent event : {start, end}) {
      require(gpu->known(event)->timed && event->last, "an event that is untimed or unrecorded",
              CUDA_ERROR_INVALID_HANDLE);
      require(event->last->reached, "an event that is still to come", CUDA_ERROR_NOT_READY);
    }
    *milliseconds =
        std::chrono::duration<float>(end->last->time - start->last->time).count() * 1e3f;
  });
}

CUresult cuStreamBeginCapture(CUstream stream, CUstreamCaptureMode) {
  CALL({
    check_not_capturing(stream);
    stream->capture = new CUgraph_st;
  });
}

CUresult cuStreamEndCapture(CUstream stream, CUgraph* graph) {
  CALL({
    require(gpu->known(stream)->capture, "the stream is not capturing", CUDA_ERROR_ILLEGAL_STATE);
    CUgraph captured = std::exchange(stream->capture, nullptr);
    require(!captured->spoilt, "the capture was spoilt", CUDA_ERROR_STREAM_CAPTURE_INVALIDATED);
    *graph = gpu->adopt(captured);
  });
}

CUresult cuGraphInstantiateWithFlags(CUgraphExec* executable, CUgraph graph,
                                     unsigned long long flags) {
  CALL({
    require(!flags, "flags that the stand-in lacks");
    *executable = gpu->adopt(new CUgraphExec_st{gpu->known(graph)->nodes});
  });
}

CUresult cuGraphDestroy(CUgraph graph) {
  CALL({
    gpu->handles.erase(gpu->known(graph));
    delete graph;
  });
}

CUresult cuGraphUpload(CUgraphExec executable, CUstream stream) {
  CALL({
    gpu->known(executable);
    check_not_capturing(stream);
  });
}

CUresult cuGraphLaunch(CUgraphExec executable, CUstream stream) {
  CALL({
    check_not_capturing(stream);
    gpu->enqueue(stream, {{}, &gpu->known(executable)->ended});
    for (const Node& node : executable->nodes) {
      gpu->enqueue(stream, node);
      gpu->board->graph_nodes += !node.continues;
    }
    gpu->enqueue(stream, {{}, nullptr, &executable->ended});
    gpu->board->graph_launches++;
  });
}

}  // extern "C"
