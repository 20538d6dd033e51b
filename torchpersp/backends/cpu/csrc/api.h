// What the kernels offer, in plain data. Nothing here knows of Python or torch.
//
// An operator is a *job*: a struct of its arguments, outputs and gradients, which write_header.py
// makes from the operator's declaration. `fields` shows those members to a visitor by name, and is
// all that the bindings need. `run` is compiled once for each instruction set.
//
// In every job, K items run along the first axis. A job with `grad` is a backward pass, and fills
// whichever gradients are present. Flags take one byte each.
#pragma once

#include <cstdint>
#include <string_view>

namespace torchpersp {

using std::int64_t;

enum class InstructionSet { baseline, avx2, neon };
enum class Type { u8, u16, i16, i32, i64, f16, bf16, f32, f64, flag, other };

// These names are in the order of the enumerations.
inline constexpr const char* kInstructionSetNames[] = {"baseline", "avx2", "neon"};
inline constexpr const char* kTypeNames[] = {"uint8",   "uint16",   "int16",   "int32",   "int64",
                                             "float16", "bfloat16", "float32", "float64", "bool"};

constexpr int64_t size_of(Type type) {
  if (type == Type::f32 || type == Type::i32) return 4;
  return type == Type::u8 || type == Type::flag   ? 1
         : type == Type::f64 || type == Type::i64 ? 8
                                                  : 2;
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

// A dense array that the job fills. A backward pass may read those of its forward pass.
struct Output : Array {};

// The sides of an image along x, y, z: the reverse of a size in Python. All 0 if absent.
struct Extent {
  int64_t side[3] = {};

  explicit operator bool() const { return side[0] > 0; }
  int64_t operator[](int axis) const { return side[axis]; }
};

// The host's function that runs `body` over parts of [begin, end) on its threads.
using ParallelFor = std::int32_t (*)(int64_t begin, int64_t end, int64_t grain,
                                     void (*body)(int64_t, int64_t, void*), void* context);

// The host's request that a job should end early, with its outputs unfinished.
struct Interruption {
  virtual bool is_wanted() = 0;      // This is cheap, and any thread may call it.
  virtual bool depends_on_me() = 0;  // whether only this thread can learn of a request
};

struct Threads {
  ParallelFor parallel_for = nullptr;
  int count = 1;
  Interruption* interruption = nullptr;

  bool must_stop() const { return interruption && interruption->is_wanted(); }
};

}  // namespace torchpersp

#include "declared.h"

// The jobs below have more members than their operators declare.
namespace torchpersp {

// An image and its coarser levels, as in reference/pyramid.py. Only what is read need be computed.
struct Levels {
  static constexpr int kMost = 22;
  int top = 0;
  Array image[kMost];
};

// If `fill` is double, the work is in double with 64-bit offsets; else it is in float with 32-bit
// ones. With constant padding, `fill` must be finite.
struct SampleJob : SampleFields {
  Array label;                     // the fill of an image that cannot be blended, in its type
  Extent extent;                   // the image's size
  const Levels* levels = nullptr;  // the pyramid for antialiasing; if null, the job makes it
  bool wide_tiles = false;         // If true, tiles are wide however the maps turn.
  bool accumulates = false;        // If true, `grad_image` is added to.
  std::uint64_t wanted = ~0ull;    // a bit for each packet of a tile; the others show nothing

  template <class Visit>
  void fields(Visit visit) {
    SampleFields::fields(visit), visit("label", label), visit("extent", extent);
  }
  template <InstructionSet>
  void run(Threads) const;

  // These are the parts of `run`, for work in the type R. They need `levels` to antialias.
  template <InstructionSet, class R>
  void forward(Threads) const;
  template <InstructionSet, class R>
  void map_gradient(Threads) const;
  template <InstructionSet, class R>
  void image_gradient(Threads) const;
  template <InstructionSet, class R>
  void fill_gradient(Threads) const;
};

struct CoverageJob : CoverageFields {
  SampleJob warp;  // the warp whose coverage is measured, which `run` fills in

  template <InstructionSet>
  void run(Threads) const;
};

// This job writes only where patches lie. So `out` must start as the canvas, and `grad_canvas` as
// `grad`.
struct PasteJob : PasteFields {
  Array fill;  // a zero for each of the patch's channels, in the type of the work

  template <class Visit>
  void fields(Visit visit) {
    PasteFields::fields(visit), visit("fill", fill);
  }
  template <InstructionSet>
  void run(Threads) const;
};

// This job's backward pass gives the gradient of the warped image, and not of the image.
struct PhotometricJob : PhotometricFields {
  Extent extent;  // the image's size
  Output grad_warped;
  SampleJob warp;  // the warp that is compared with `target`, which `run` fills in

  template <class Visit>
  void fields(Visit visit) {
    PhotometricFields::fields(visit), visit("extent", extent), visit("grad_warped", grad_warped);
  }
  template <InstructionSet Set>
  void run(Threads threads) const {
    PhotometricJob job = *this;
    SampleJob& w = job.warp;
    w.image = image, w.mapping = mapping, w.index = index, w.valid = valid, w.fill = fill;
    w.mode = mode, w.padding = padding, w.clip = clip, w.extent = extent, w.map = map;
    w.grad_mapping = grad_mapping;
    for (int a = 0; a < target.rank - 2; ++a) w.size.side[a] = target.size[target.rank - 1 - a];
    fill.type == Type::f64 ? job.run_in<Set, double>(threads) : job.run_in<Set, float>(threads);
  }
  template <InstructionSet, class R>
  void run_in(Threads) const;
};

// The gradient of a photometric loss's map, from the derivatives that the forward pass saved.
struct ChainJob {
  static constexpr const char* kName = "chain";
  Array slopes, grad;  // (K, r, the map's numbers), (K, r)
  Output grad_mapping;

  template <class Visit>
  void fields(Visit visit) {
    visit("slopes", slopes), visit("grad", grad), visit("grad_mapping", grad_mapping);
  }
  template <InstructionSet>
  void run(Threads) const;
};

struct ReduceViewsJob : ReduceViewsFields {
  template <InstructionSet Set>
  void run(Threads threads) const {
    views.type == Type::f64 ? run_in<Set, double>(threads) : run_in<Set, float>(threads);
  }
  template <InstructionSet, class R>
  void run_in(Threads) const;
};

// These two jobs work in the type of their templates, whose channels must each be dense.
struct RefineJob : RefineFields {
  template <InstructionSet Set>
  void run(Threads threads) const {
    templates.type == Type::f64 ? run_in<Set, double>(threads) : run_in<Set, float>(threads);
  }
  template <InstructionSet, class R>
  void run_in(Threads) const;
};
struct AssessJob : AssessFields {
  template <InstructionSet Set>
  void run(Threads threads) const {
    templates.type == Type::f64 ? run_in<Set, double>(threads) : run_in<Set, float>(threads);
  }
  template <InstructionSet, class R>
  void run_in(Threads) const;
};

// Calls `use` with an empty job of each kind.
template <class Use>
void for_each_job(Use use) {
  USE_EACH_OPERATORS_JOB(use), use(ChainJob{});
}

}  // namespace torchpersp
