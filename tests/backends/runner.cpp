// Runs the kernels on jobs that arrive on standard input, for remote_kernels.py. That lets the
// Python tests reach builds that Python cannot load: for another processor, or with sanitizers.
// Every array gets an allocation of its exact extent, so that a stray byte is caught.
#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <string>
#include <thread>
#include <vector>

#include "dispatch.h"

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

std::string text() {
  std::string value(number(), ' ');
  receive(value.data(), value.size());
  return value;
}

void read(Array& array) {
  array.rank = int(number());
  array.type = Type(std::find(std::begin(kTypeNames), std::end(kTypeNames), text()) - kTypeNames);
  receive(array.size, array.rank * sizeof(int64_t));
  receive(array.stride, array.rank * sizeof(int64_t));
  auto& buffer = buffers.emplace_back(number());
  receive(array.data = buffer.data(), buffer.size());
}
void read(Output& output) { read(static_cast<Array&>(output)); }
void read(Extent& extent) {
  for (int64_t axis = number() - 1; axis >= 0; --axis) extent.side[axis] = number();
}
void read(double& value) { receive(&value, sizeof value); }
template <class T>
void read(T& member) {
  if constexpr (std::is_enum_v<T>) {
    if (!set_by_name(member, text())) std::abort();
  } else {
    member = T(number());
  }
}

std::int32_t on_threads(int64_t begin, int64_t end, int64_t, void (*body)(int64_t, int64_t, void*),
                        void* context) {
  std::vector<std::thread> threads;
  for (int64_t i = begin; i < end; ++i) threads.emplace_back(body, i, i + 1, context);
  for (auto& thread : threads) thread.join();
  return 0;
}

void run_next_job() {
  const std::string name = text();
  const InstructionSet set = supported_sets()[number()];
  const Threads threads{on_threads, int(number())};
  for_each_job([&](auto job) {
    if (name != job.kName) return;
    job.fields([](const char*, auto& member) {
      if (number()) read(member);
    });
    run_on(set, job, threads);
  });
}

}  // namespace

int main() {
  for (InstructionSet set : supported_sets()) std::printf("%s ", kInstructionSetNames[int(set)]);
  for_each_job([](auto job) {
    std::printf("; %s", job.kName);
    job.fields([](const char* name, auto&) { std::printf(" %s", name); });
  });
  std::printf("\n");
  while (std::fflush(stdout) == 0) {
    run_next_job();
    std::putchar('.');  // done
    for (auto& buffer : buffers) {
      if (!buffer.empty()) std::fwrite(buffer.data(), 1, buffer.size(), stdout);
    }
    buffers.clear();
  }
}
