// What the kernels offer, in plain data. Nothing here knows of Python or torch.
#pragma once

#include <cstdint>

namespace torchpersp {

using std::int64_t;

enum class Type { u8, f16, bf16, f32, f64, other };
enum class Mode { nearest, linear, cubic };
enum class Padding { constant, border, reflection };

constexpr int64_t size_of(Type type) {
  return type == Type::u8 ? 1 : type == Type::f32 ? 4 : type == Type::f64 ? 8 : 2;
}

// A strided array that the caller owns. Strides count elements. `rank` is 0 for an absent one.
struct Array {
  void* data = nullptr;
  Type type = Type::other;
  int rank = 0;
  int64_t size[5] = {};
  int64_t stride[5] = {};

  explicit operator bool() const { return rank > 0; }
  template <class T>
  T* item(int64_t k) const {
    return static_cast<T*>(data) + k * stride[0];
  }
};

// In every job, K items run along the first axis. A job with `grad` is a backward pass, and fills
// whichever gradients are present. `valid` and `mask` hold one byte an entry.

struct SolveJob {
  Array src, dst;  // (K, n, d); an absent one is the unit cube
  Array matrix;    // (K, d+1, d+1), out
  Array valid;     // (K), out in the forward pass and in in the backward; absent: no check
  Array grad, grad_src, grad_dst;
};

struct InvertJob {
  Array matrix;          // (K, d+1, d+1)
  Array inverse, valid;  // out
};

struct ProjectJob {
  Array matrix, points;          // (K, d+1, d+1), (K, N, d)
  Array src_origin, dst_origin;  // (K, d), or both absent
  Array valid;                   // (K): the points of other items pass through
  Array out, mask;
  Array grad, grad_matrix, grad_points;
};

struct SampleJob {
  Array image;  // (B, C, [D,] H, W)
  Array map;    // output pixel to image pixel: matrices (K, d+1, d+1) or a grid (K, [D,] H, W, d)
  Array index;  // (K) int64, or absent when K is B
  Array valid;  // (K): other items show nothing
  Array fill;   // (C); if double, the work is in double with 64-bit offsets, else float with 32
  Array out, mask;
  Array grad, grad_map, grad_image;
  Mode mode = Mode::linear;
  Padding padding = Padding::constant;
  bool clip = false;
  // Antialiasing takes one job for each level of a pyramid, and levels after 0 add to `out`.
  int level = -1;
  int64_t extent[3] = {};  // of level 0 along x, y, z; `map` leads to its pixels, not to `image`'s
};

// Runs `body` over parts of [begin, end) on the host's threads.
using ParallelFor = std::int32_t (*)(int64_t begin, int64_t end, int64_t grain,
                                     void (*body)(int64_t, int64_t, void*), void* context);

struct Threads {
  ParallelFor parallel_for = nullptr;
  int count = 1;
};

struct Kernels {
  const char* instruction_set;
  void (*solve)(const SolveJob&, Threads);
  void (*invert)(const InvertJob&, Threads);
  void (*project)(const ProjectJob&, Threads);
  bool (*sample)(const SampleJob&, Threads);  // returns whether a coarser level has a share
};

// The builds of kernels.cpp that this processor can run, slowest first, ending with a null.
const Kernels* const* supported_kernels();

}  // namespace torchpersp
