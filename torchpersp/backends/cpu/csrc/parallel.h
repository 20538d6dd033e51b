// Tasks on the host's threads.
//
// Results are the same bits at any thread count because no sum depends on who runs what: a task
// either owns its outputs or writes a partial sum, and partial sums are added in the tasks' order.
#pragma once

#include <atomic>
#include <exception>
#include <thread>

#include "vec.h"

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
    std::exception_ptr failure = nullptr;  // the first; none may reach the host's threads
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

// A zeroed array. (std::vector's code would be shared between the instruction sets.)
template <class T>
class Scratch {
 public:
  explicit Scratch(int64_t count) : data_(new T[count]()) {}
  Scratch(const Scratch&) = delete;
  ~Scratch() { delete[] data_; }
  T& operator[](int64_t i) const { return data_[i]; }

 private:
  T* data_;
};

template <int N>
struct Matrix {
  double at[N][N];
};

template <int N>
Matrix<N> product(const Matrix<N>& left, const Matrix<N>& right) {
  Matrix<N> result = {};
  for (int r = 0; r < N; ++r) {
    for (int i = 0; i < N; ++i) {
      for (int c = 0; c < N; ++c) result.at[r][c] += left.at[r][i] * right.at[i][c];
    }
  }
  return result;
}

template <int N>
Matrix<N> load_matrix(const Array& array, int64_t item) {
  Matrix<N> m;
  for (int r = 0; r < N; ++r) {
    for (int c = 0; c < N; ++c) {
      const int64_t offset = r * array.stride[1] + c * array.stride[2];
      m.at[r][c] = array.type == Type::f64 ? array.item<double>(item)[offset]
                                           : array.item<float>(item)[offset];
    }
  }
  return m;
}

// An entry of an array of float or double.
INLINE double real_at(const Array& array, int64_t offset) {
  return array.type == Type::f64 ? array.item<double>(0)[offset] : array.item<float>(0)[offset];
}

// As matrix number `number` of a contiguous array.
template <int N>
void store_matrix(const Array& out, int64_t number, const Matrix<N>& m) {
  for (int e = 0; e < N * N; ++e) {
    if (out.type == Type::f64) {
      static_cast<double*>(out.data)[number * N * N + e] = m.at[e / N][e % N];
    } else {
      static_cast<float*>(out.data)[number * N * N + e] = float(m.at[e / N][e % N]);
    }
  }
}

// Adds up each item's partial matrices, in order, into the contiguous array `out`.
template <int N>
void add_partial_sums(const Scratch<Matrix<N>>& partial, int64_t per_item, const Array& out) {
  for (int64_t item = 0; item < out.size[0]; ++item) {
    Matrix<N> sum = {};
    for (int64_t t = item * per_item; t < (item + 1) * per_item; ++t) {
      for (int e = 0; e < N * N; ++e) sum.at[e / N][e % N] += partial[t].at[e / N][e % N];
    }
    store_matrix(out, item, sum);
  }
}

INLINE bool is_set(const Array& flags, int64_t item) {
  return !flags || *flags.item<std::uint8_t>(item);
}

}  // namespace
}  // namespace torchpersp
