// The state of an emulated GPU: a warp's registers, and memory that checks every access.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <stdexcept>
#include <unordered_set>
#include <vector>

constexpr int kLanes = 32;
using Lanes = uint32_t;  // a bit for each
constexpr Lanes kEveryLane = ~Lanes(0);

struct Warp;
struct Instruction;
using Handler = void (*)(Warp&, const Instruction&, Lanes);

// ptx.py has these three types too, and must agree.
enum class Flow : int32_t { plain, branch, exit, barrier, collective };

struct Instruction {
  Handler handler;
  int64_t immediate;  // an address's offset, or a branch's target
  Flow flow;
  int32_t guard, negated, count;
  int32_t operands[10];  // registers; even constants and parameters have one
};

struct Kernel {
  const Instruction* code;
  const uint64_t* constants;  // the first values of all the registers
  const int32_t* parameter_bytes;
  uint64_t* executions;  // of each instruction, over all threads
  int32_t registers, parameters;
};

// The first registers. The parameters follow.
enum Special { kTrue, kThread, kLane, kProgram, kPrograms = kProgram + 3, kFirstParameter = 9 };

struct Region {
  uint64_t begin, end;
};

struct Memory {
  std::vector<Region> tensors;
  std::vector<char> shared;
  uint64_t atomics = 0;        // that threads have really made
  uint64_t sectors = 0;        // of 32 bytes, that warps have touched in tensors
  uint64_t least_sectors = 0;  // the same, if each launch touched each of its sectors only once
  std::unordered_set<uint64_t> touched;  // in this launch

  char* in_tensor(uint64_t address, size_t bytes) const {
    if (address % bytes) throw std::runtime_error("misaligned address");
    for (const Region& region : tensors) {
      if (address >= region.begin && address < region.end && bytes <= region.end - address) {
        return reinterpret_cast<char*>(address);
      }
    }
    throw std::runtime_error("address outside the launch's tensors");
  }

  char* in_shared(uint32_t address, size_t bytes) {
    if (address % bytes) throw std::runtime_error("misaligned shared address");
    if (address + bytes > shared.size()) throw std::runtime_error("address past shared memory");
    return &shared[address];
  }
};

struct Warp {
  struct Register {
    uint64_t lane[kLanes];
  };
  std::vector<Register> registers;
  Memory* memory;

  uint64_t* operand(const Instruction& i, int n) { return registers[i.operands[n]].lane; }
};

template <class T>
T from_bits(uint64_t bits) {
  if constexpr (std::is_integral_v<T>) {
    return T(bits);
  } else {
    T value;
    std::memcpy(&value, &bits, sizeof value);
    return value;
  }
}

// Signed integers are extended, as when they are loaded into a wider register.
template <class T>
uint64_t to_bits(T value) {
  if constexpr (std::is_integral_v<T>) {
    return uint64_t(value);
  } else {
    uint64_t bits = 0;
    std::memcpy(&bits, &value, sizeof value);
    return bits;
  }
}

template <class F>
void for_each(Lanes lanes, F visit) {
  for (; lanes; lanes &= lanes - 1) visit(__builtin_ctz(lanes));
}
