// Runs the kernels on jobs that arrive on standard input, for remote_kernels.py. That lets the
// Python tests reach builds that Python cannot load: for another processor, or with sanitizers.
// Every array gets an allocation of its exact extent, so that a stray byte is caught.
#include <cstdio>
#include <cstdlib>
#include <thread>
#include <vector>

#include "api.h"

using namespace torchpersp;

namespace {

std::vector<std::vector<char>> buffers;

void receive(void* to, size_t bytes) {
  if (bytes && std::fread(to, 1, bytes, stdin) != bytes) std::exit(0);
}

int64_t number() {
  int64_t value;
  receive(&value, sizeof value);
  return value;
}

void receive_arrays(std::initializer_list<Array*> arrays) {
  for (Array* array : arrays) {
    array->rank = int(number());
    if (!*array) continue;
    array->type = Type(number());
    receive(array->size, array->rank * sizeof(int64_t));
    receive(array->stride, array->rank * sizeof(int64_t));
    auto& buffer = buffers.emplace_back(number());
    receive(array->data = buffer.data(), buffer.size());
  }
}

std::int32_t on_threads(int64_t begin, int64_t end, int64_t, void (*body)(int64_t, int64_t, void*),
                        void* context) {
  std::vector<std::thread> threads;
  for (int64_t i = begin; i < end; ++i) threads.emplace_back(body, i, i + 1, context);
  for (auto& thread : threads) thread.join();
  return 0;
}

bool run_next_job() {
  const int64_t operation = number();
  const Kernels& kernels = *supported_kernels()[number()];
  const Threads threads{on_threads, int(number())};
  if (operation <= 1) {
    SolveJob job;
    receive_arrays({&job.src, &job.dst, &job.valid, operation ? &job.grad : &job.matrix});
    if (operation) receive_arrays({&job.grad_src, &job.grad_dst});
    kernels.solve(job, threads);
  } else if (operation == 2) {
    InvertJob job;
    receive_arrays({&job.matrix, &job.valid, &job.inverse});
    kernels.invert(job, threads);
  } else if (operation == 3) {
    ProjectJob job;
    receive_arrays({&job.matrix, &job.points, &job.src_origin, &job.dst_origin, &job.valid});
    receive_arrays({&job.out, &job.mask, &job.grad, &job.grad_matrix, &job.grad_points});
    kernels.project(job, threads);
  } else {
    SampleJob job;
    job.mode = Mode(number());
    job.padding = Padding(number());
    job.clip = number();
    receive(job.extent, sizeof job.extent);
    job.level = int(number());
    receive_arrays({&job.image, &job.map, &job.index, &job.valid, &job.fill});
    receive_arrays({&job.out, &job.mask, &job.grad, &job.grad_map, &job.grad_image});
    return kernels.sample(job, threads);
  }
  return false;
}

}  // namespace

int main() {
  for (auto set = supported_kernels(); *set; ++set) std::printf("%s ", (*set)->instruction_set);
  std::printf("\n");
  while (std::fflush(stdout) == 0) {
    std::putchar(run_next_job());
    for (auto& buffer : buffers) {
      if (!buffer.empty()) std::fwrite(buffer.data(), 1, buffer.size(), stdout);
    }
    buffers.clear();
  }
}
