// Stands in for libcuda. Triton's own launcher calls it, and it runs the decoded kernel.
//
// Programs run one after another, and so do their warps, each up to its next barrier. Registers
// and shared memory start as NaN.
#include "exchange.h"

namespace {

Memory memory;
std::string fault;
bool reversed = false, dry = false;

// A warp's lanes, which may have gone different ways.
class Paths {
 public:
  static constexpr int kEnded = -1;

  // Returns the place of the barrier at which the warp stopped, or kEnded.
  int run(const Kernel& kernel, Warp& warp) {
    while (!places_.empty()) {
      // The earliest goes first, so that those that part meet again.
      auto next = std::find_if(places_.begin(), places_.end(), [&](const auto& path) {
        return places_.size() == 1 || kernel.code[path.first].flow < Flow::barrier;
      });
      if (next == places_.end()) throw std::runtime_error("lanes wait at different barriers");
      auto [place, lanes] = std::pair<int, Lanes>(*next);
      places_.erase(next);
      Lanes active = step(kernel, warp, place, lanes);
      while (places_.empty() && kernel.code[place].flow == Flow::plain) {
        active = step(kernel, warp, ++place, lanes);
      }
      const Instruction& last = kernel.code[place];
      if (last.flow == Flow::branch) go(last.immediate, active);
      go(place + 1, last.flow == Flow::branch || last.flow == Flow::exit ? lanes & ~active : lanes);
      if (last.flow == Flow::barrier) return place;
    }
    return kEnded;
  }

 private:
  std::map<int, Lanes> places_ = {{0, kEveryLane}};

  void go(int place, Lanes lanes) {
    if (lanes) places_[place] |= lanes;
  }

  // Returns the lanes that passed the instruction's guard.
  static Lanes step(const Kernel& kernel, Warp& warp, int place, Lanes lanes) {
    const Instruction& i = kernel.code[place];
    kernel.executions[place] += __builtin_popcount(lanes);
    if (i.guard != kTrue) {
      const uint64_t* flags = warp.registers[i.guard].lane;
      for (int l = 0; l < kLanes; ++l) lanes &= ~(Lanes(bool(flags[l]) == bool(i.negated)) << l);
    }
    i.handler(warp, i, lanes);
    return lanes;
  }
};

struct Launch {  // how CUlaunchConfig begins
  uint32_t grid[3], threads[3], shared_bytes;
};

void fill(Warp& warp, int number, uint64_t value) {
  std::fill_n(warp.registers[number].lane, kLanes, value);
}

std::vector<Warp> make_warps(const Launch& launch, const Kernel& kernel, void** parameters) {
  std::vector<Warp> warps(launch.threads[0] / kLanes);
  for (size_t w = 0; w < warps.size(); ++w) {
    Warp& warp = warps[w] = {std::vector<Warp::Register>(kernel.registers), &memory};
    for (int n = 0; n < kernel.registers; ++n) fill(warp, n, kernel.constants[n]);
    for (int n = 0; n < kernel.parameters; ++n) {
      uint64_t bits = 0;
      std::memcpy(&bits, parameters[n], kernel.parameter_bytes[n]);
      fill(warp, kFirstParameter + n, bits);
    }
    for (int a = 0; a < 3; ++a) fill(warp, kPrograms + a, launch.grid[a]);
    for (int l = 0; l < kLanes; ++l) {
      warp.registers[kThread].lane[l] = w * kLanes + l;
      warp.registers[kLane].lane[l] = l;
    }
  }
  if (reversed) std::reverse(warps.begin(), warps.end());
  return warps;
}

void run_program(const Kernel& kernel, std::vector<Warp>& warps) {
  std::vector<Paths> paths(warps.size());
  for (int barrier = 0; barrier != Paths::kEnded;) {
    barrier = paths[0].run(kernel, warps[0]);
    for (size_t w = 1; w < warps.size(); ++w) {
      if (paths[w].run(kernel, warps[w]) != barrier) {
        throw std::runtime_error("warps wait at different barriers");
      }
    }
  }
}

void run_grid(const Launch& launch, const Kernel& kernel, void** parameters) {
  const auto [across, down, deep] = launch.grid;
  if (across >> 31 || down >> 16 || deep >> 16) throw std::runtime_error("grid too large");
  std::vector<Warp> warps = make_warps(launch, kernel, parameters);
  const uint64_t programs = uint64_t(across) * down * deep;
  for (uint64_t n = 0; n < programs; ++n) {
    const uint64_t program = reversed ? programs - 1 - n : n;
    for (Warp& warp : warps) {
      fill(warp, kProgram, program % across);
      fill(warp, kProgram + 1, program / across % down);
      fill(warp, kProgram + 2, program / across / down);
    }
    memory.shared.assign(launch.shared_bytes, char(-1));
    run_program(kernel, warps);
  }
}

}  // namespace

extern "C" {

Handler find_handler(const char* name) {
  if (handlers.empty()) define_arithmetic(), define_exchanges();
  return handlers.count(name) ? handlers[name] : nullptr;
}

void prepare_launch(const Region* tensors, int count, bool in_reverse, bool without_running) {
  memory.tensors.assign(tensors, tensors + count);
  reversed = in_reverse, dry = without_running, fault.clear();
}

const char* last_fault() { return fault.c_str(); }

// The last three fields of `Counts`, since the process began.
void memory_counts(uint64_t* counts) {
  counts[0] = memory.sectors, counts[1] = memory.least_sectors, counts[2] = memory.atomics;
}

int cuLaunchKernelEx(const Launch* launch, const Kernel* kernel, void** parameters, void**) {
  try {
    if (!dry) run_grid(*launch, *kernel, parameters);
  } catch (const std::runtime_error& error) {
    fault = error.what();
  }
  memory.least_sectors += std::exchange(memory.touched, {}).size();
  return 0;
}

int cuCtxGetCurrent(void** context) { return *context = &memory, 0; }

int cuPointerGetAttribute(uint64_t* on_device, int, uint64_t address) {
  return *on_device = address, 0;
}

// Triton's launcher links these, but does not call them here.
#define UNUSED(name) \
  int name() { return 1; }
UNUSED(cuCtxGetDevice)
UNUSED(cuCtxGetLimit)
UNUSED(cuCtxSetCurrent)
UNUSED(cuCtxSetLimit)
UNUSED(cuDeviceGet)
UNUSED(cuDeviceGetAttribute)
UNUSED(cuDevicePrimaryCtxRetain)
UNUSED(cuDriverGetVersion)
UNUSED(cuFuncGetAttribute)
UNUSED(cuFuncSetAttribute)
UNUSED(cuFuncSetCacheConfig)
UNUSED(cuGetErrorString)
UNUSED(cuModuleGetFunction)
UNUSED(cuModuleLoadData)
UNUSED(cuModuleUnload)
UNUSED(cuPointerGetAttributes)
UNUSED(cuStreamIsCapturing)
}
