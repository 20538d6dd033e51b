// Tasks on the host's threads.
//
// Results are the same bits at any thread count because no sum depends on who runs what: a task
// either owns its outputs or writes a partial sum, and partial sums are added in the tasks' order.
#pragma once

#include <atomic>
#include <exception>
#include <thread>

#include "core/arrays.h"

namespace torchpersp {
namespace {

constexpr int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }

// Calls task(0) to task(count - 1). `work` is the rough cost of them all, in nanoseconds. If
// one throws, as when memory runs out, the rest are dropped and the caller gets the exception.
template <class Task>
void run_tasks(Threads threads, int64_t count, int64_t work, Task task) {
  constexpr int64_t kWorthAThread = 15000, kWorthWatching = 20'000'000;
  const int64_t workers = min<int64_t>(min<int64_t>(threads.count, count), work / kWorthAThread);
  // Threads take the next few tasks as they come free: parts of a warp differ much in cost.
  struct Queue {
    Task& task;
    Threads threads;
    int64_t count, step;
    bool watched;
    std::atomic<int64_t> next{0}, done{0};
    std::atomic<bool> failed{false};
    // This keeps the first exception, since none may escape on the host's threads.
    std::exception_ptr failure = nullptr;
  } queue{task, threads, count, workers > 1 ? ceil_div(count, workers * 16) : count,
          work > kWorthWatching && threads.interruption};
  auto drain = [](int64_t, int64_t, void* context) {
    Queue& q = *static_cast<Queue*>(context);
    for (int64_t first; (first = q.next.fetch_add(q.step)) < q.count;) {
      const int64_t end = min(first + q.step, q.count);
      try {
        for (int64_t t = first; t < end && !q.failed && !q.threads.must_stop(); ++t) q.task(t);
      } catch (...) {
        if (!q.failed.exchange(true)) q.failure = std::current_exception();
      }
      q.done += end - first;
    }
    if (!q.watched || !q.threads.interruption->depends_on_me()) return;
    while (q.done < q.count && !q.threads.must_stop()) std::this_thread::yield();
  };
  if (workers > 1 && threads.parallel_for) threads.parallel_for(0, workers, 1, drain, &queue);
  drain(0, 0, &queue);
  if (queue.failure) std::rethrow_exception(queue.failure);
}

}  // namespace
}  // namespace torchpersp
