// What the kernels offer, in plain data. Nothing here knows of Python or torch.
//
// An operator is a job. `fields` shows its members to a visitor, under the names that they have in
// the operator's declaration, and is all that the bindings need. `run` is compiled once for each
// instruction set.
#pragma once

#include <cstdint>
#include <string_view>

namespace torchpersp {

using std::int64_t;

enum class InstructionSet { baseline, avx2, neon };
enum class Type { u8, u16, i16, i32, i64, f16, bf16, f32, f64, flag, other };
enum class Mode { nearest, linear, cubic };
enum class Padding { constant, border, reflection, outline };
enum class Kind { mse, l1, huber, zncc };
enum class Describe { plain, standardised, contrast };
enum class Overlap { iou, giou, diou, ios };
enum class Motion { perspective, affine, similarity, rigid, translation };

// In the order of the enumerations.
inline constexpr const char* kInstructionSetNames[] = {"baseline", "avx2", "neon"};
inline constexpr const char* kTypeNames[] = {"uint8",   "uint16",   "int16",   "int32",   "int64",
                                             "float16", "bfloat16", "float32", "float64", "bool"};
inline constexpr const char* kModeNames[] = {"nearest", "bilinear", "bicubic"};
inline constexpr const char* kPaddingNames[] = {"constant", "border", "reflection", "outline"};
inline constexpr const char* kKindNames[] = {"mse", "l1", "huber", "zncc"};
inline constexpr const char* kDescribeNames[] = {"plain", "standardised", "contrast"};
inline constexpr const char* kOverlapNames[] = {"iou", "giou", "diou", "ios"};
inline constexpr const char* kMotionNames[] = {"perspective", "affine", "similarity", "rigid",
                                               "translation"};

// Each sets an enumeration from its name, and returns whether there is such a name.
template <class Enum, int N>
bool set_by_name(Enum& value, const char* const (&names)[N], std::string_view name) {
  for (int n = 0; n < N; ++n) {
    if (name == names[n]) return value = Enum(n), true;
  }
  return false;
}
inline bool set_by_name(Mode& mode, std::string_view name) {
  return set_by_name(mode, kModeNames, name);
}
inline bool set_by_name(Padding& padding, std::string_view name) {
  return set_by_name(padding, kPaddingNames, name);
}
inline bool set_by_name(Kind& kind, std::string_view name) {
  return set_by_name(kind, kKindNames, name);
}
inline bool set_by_name(Describe& describe, std::string_view name) {
  return set_by_name(describe, kDescribeNames, name);
}
inline bool set_by_name(Overlap& kind, std::string_view name) {
  return set_by_name(kind, kOverlapNames, name);
}
inline bool set_by_name(Motion& motion, std::string_view name) {
  return set_by_name(motion, kMotionNames, name);
}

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

// A dense array of reals or pixels that the job fills.
struct Output : Array {};

// The sides of an image along x, y, z: the reverse of a size in Python. All 0 if absent.
struct Extent {
  int64_t side[3] = {};

  explicit operator bool() const { return side[0] > 0; }
  int64_t operator[](int axis) const { return side[axis]; }
};

// Runs `body` over parts of [begin, end) on the host's threads.
using ParallelFor = std::int32_t (*)(int64_t begin, int64_t end, int64_t grain,
                                     void (*body)(int64_t, int64_t, void*), void* context);

// The host's wish that a job should end early, with its outputs unfinished.
struct Interruption {
  virtual bool is_wanted() = 0;      // cheap, and for any thread
  virtual bool depends_on_me() = 0;  // whether only this thread's calls can learn of the wish
};

struct Threads {
  ParallelFor parallel_for = nullptr;
  int count = 1;
  Interruption* interruption = nullptr;

  bool must_stop() const { return interruption && interruption->is_wanted(); }
};

// In every job, K items run along the first axis. A job with `grad` is a backward pass, and fills
// whichever gradients are present. `valid` and `mask` hold one byte an entry.

#define FIELD(member) visit(#member, member)

struct SolveJob {
  static constexpr const char* kName = "solve";
  Array src, dst;  // (K, n, d); an absent one is the unit cube
  bool relative = false;
  Output matrix;  // (K, d+1, d+1)
  Array valid;    // (K), out in the forward pass and in in the backward; absent: no check
  Array grad;
  Output grad_src, grad_dst;

  template <class Visit>
  void fields(Visit visit) {
    FIELD(src), FIELD(dst), FIELD(relative), FIELD(matrix), FIELD(valid);
    FIELD(grad), FIELD(grad_src), FIELD(grad_dst);
  }
  template <InstructionSet>
  void run(Threads) const;
};

struct InvertJob {
  static constexpr const char* kName = "invert";
  Array matrix;  // (K, d+1, d+1)
  Output inverse;
  Array valid;  // as for SolveJob
  Array grad;
  Output grad_matrix;

  template <class Visit>
  void fields(Visit visit) {
    FIELD(matrix), FIELD(inverse), FIELD(valid), FIELD(grad), FIELD(grad_matrix);
  }
  template <InstructionSet>
  void run(Threads) const;
};

struct ProjectJob {
  static constexpr const char* kName = "project";
  Array matrix, points;          // (K, d+1, d+1), (K, N, d)
  Array src_origin, dst_origin;  // (K, d), or both absent
  Array valid;                   // (K): the points of other items pass through
  Output out;
  Array mask;
  Array grad;
  Output grad_matrix, grad_points;

  template <class Visit>
  void fields(Visit visit) {
    FIELD(matrix), FIELD(points), FIELD(src_origin), FIELD(dst_origin), FIELD(valid);
    FIELD(out), FIELD(mask), FIELD(grad), FIELD(grad_matrix), FIELD(grad_points);
  }
  template <InstructionSet>
  void run(Threads) const;
};

struct DecodeJob {
  static constexpr const char* kName = "decode";
  Array params, base;  // (K, d d + 2 d), and quads or cuboids (K, 2^d, d)
  Output vertices;
  Array valid;  // of the base, as for SolveJob
  Array grad;
  Output grad_params, grad_base;

  template <class Visit>
  void fields(Visit visit) {
    FIELD(params), FIELD(base), FIELD(vertices), FIELD(valid);
    FIELD(grad), FIELD(grad_params), FIELD(grad_base);
  }
  template <InstructionSet>
  void run(Threads) const;
};

struct KeepValidJob {
  static constexpr const char* kName = "keep_valid";
  Array vertices, base;  // (K, 4, 2)
  Extent within;
  Output kept;
  Array valid;  // of the base, as for SolveJob
  Array grad;
  Output grad_vertices, grad_base;

  template <class Visit>
  void fields(Visit visit) {
    FIELD(vertices), FIELD(base), FIELD(within), FIELD(kept), FIELD(valid);
    FIELD(grad), FIELD(grad_vertices), FIELD(grad_base);
  }
  template <InstructionSet>
  void run(Threads) const;
};

// An image, then its coarser copies, as in reference/pyramid.py. Only what is read need be there.
struct Levels {
  static constexpr int kMost = 22;
  int top = 0;
  Array image[kMost];
};

struct SampleJob {
  static constexpr const char* kName = "sample";
  Array image;    // (B, C, [D,] H, W)
  Array mapping;  // output pixel to image pixel: (K, d+1, d+1), or a grid (K, [D,] H, W, d)
  Array index;    // (K) int64, or absent when K is B
  Array valid;    // (K): other items show nothing
  Array widths;   // (K) int64: columns from there on show nothing
  Array fill;     // (C); if double, the work is in double with 64-bit offsets, else float with 32
  Array label;    // (C), of the image's type: the fill of an image that cannot be blended
  Mode mode = Mode::linear;
  Padding padding = Padding::constant;  // if constant, `fill` is finite
  bool clip = false, antialias = false, show_nan = false;
  Extent extent;                   // of the image
  const Levels* levels = nullptr;  // to antialias with; if absent, the job makes them
  bool wide_tiles = false;         // however the maps turn
  bool accumulates = false;        // `grad_image` is added to
  std::uint64_t wanted = ~0ull;    // a bit for each packet of a tile; the others show nothing
  Output out;
  Array mask;
  Array grad;
  Output grad_mapping, grad_image, grad_fill;

  template <class Visit>
  void input_fields(Visit visit) {
    FIELD(image), FIELD(mapping), FIELD(index), FIELD(valid), FIELD(fill), FIELD(mode);
    FIELD(padding), FIELD(clip), FIELD(extent);
  }
  template <class Visit>
  void fields(Visit visit) {
    input_fields(visit);
    FIELD(widths), FIELD(label), FIELD(antialias), FIELD(show_nan), FIELD(out), FIELD(mask);
    FIELD(grad), FIELD(grad_mapping), FIELD(grad_image), FIELD(grad_fill);
  }
  template <InstructionSet>
  void run(Threads) const;

  // The parts of `run`, which need `levels` to antialias.
  template <InstructionSet>
  void forward(Threads) const;
  template <InstructionSet>
  void map_gradient(Threads) const;
  template <InstructionSet>
  void image_gradient(Threads) const;
  template <InstructionSet>
  void fill_gradient(Threads) const;
};

struct CoverageJob {
  static constexpr const char* kName = "coverage";
  SampleJob warp;  // only its mapping, valid, extent and clip
  Output cover;    // (K, 1, [D,] H, W)
  Array grad;
  Output grad_mapping;

  template <class Visit>
  void fields(Visit visit) {
    visit("mapping", warp.mapping), visit("valid", warp.valid);
    visit("extent", warp.extent), visit("clip", warp.clip);
    FIELD(cover), FIELD(grad), FIELD(grad_mapping);
  }
  template <InstructionSet>
  void run(Threads) const;
};

// It writes only where patches lie: `out` starts as the canvas, and `grad_canvas` as `grad`.
struct PasteJob {
  static constexpr const char* kName = "paste";
  Array patch, canvas;
  Array mapping, quads;        // (K, 3, 3), (K, 4, 2)
  Array opacity;               // (K), of `fill`'s type
  Array source, index, valid;  // (K)
  Array fill;                  // zeros, for the patch's channels, in the type of the work
  bool premultiplied = false, antialias = false;
  Mode mode = Mode::linear;
  Output out;
  Array grad;
  Output grad_patch, grad_canvas, grad_mapping, grad_opacity;

  template <class Visit>
  void fields(Visit visit) {
    FIELD(patch), FIELD(canvas), FIELD(mapping), FIELD(quads), FIELD(opacity), FIELD(source);
    FIELD(index), FIELD(valid), FIELD(fill), FIELD(premultiplied), FIELD(antialias), FIELD(mode),
        FIELD(out);
    FIELD(grad), FIELD(grad_patch), FIELD(grad_canvas), FIELD(grad_mapping), FIELD(grad_opacity);
  }
  template <InstructionSet>
  void run(Threads) const;
};

struct JitterJob {
  static constexpr const char* kName = "jitter";
  Array draws;  // (K, 9)
  Extent size;
  double distortion = 0, p = 0;
  Output corners;

  template <class Visit>
  void fields(Visit visit) {
    FIELD(draws), FIELD(size), FIELD(distortion), FIELD(p), FIELD(corners);
  }
  template <InstructionSet>
  void run(Threads) const;
};

struct LinesJob {
  static constexpr const char* kName = "lines";
  Array quads;  // (K, 4, 2)
  int64_t height = 1, max_width = 1;
  double margin = 0, turn = 0;
  Output frames, widths;

  template <class Visit>
  void fields(Visit visit) {
    FIELD(quads), FIELD(height), FIELD(max_width), FIELD(margin), FIELD(turn);
    FIELD(frames), FIELD(widths);
  }
  template <InstructionSet>
  void run(Threads) const;
};

// A warp by matrices that is compared with `target` instead of being written.
struct PhotometricJob {
  static constexpr const char* kName = "photometric";
  SampleJob warp;         // its inputs only
  Array target, weights;  // (K, C, [D,] H, W) and, of `fill`'s type, (K, 1, [D,] H, W)
  Kind kind = Kind::mse;
  double delta = 1;
  bool masked = false;
  Array result, statistics, slopes;  // out; the last two in, in the backward pass
  // The backward pass gives the gradients of the pixels. That of the matrices is `slopes`.
  Array grad;
  Output grad_warped, grad_target, grad_weights;

  template <class Visit>
  void fields(Visit visit) {
    warp.input_fields(visit);
    FIELD(target), FIELD(weights), FIELD(kind), FIELD(delta), FIELD(masked);
    FIELD(result), FIELD(statistics), FIELD(slopes);
    FIELD(grad), FIELD(grad_warped), FIELD(grad_target), FIELD(grad_weights);
  }
  template <InstructionSet>
  void run(Threads) const;
};

// The gradient of a photometric loss's matrices, from the slopes that it found.
struct ChainJob {
  static constexpr const char* kName = "chain";
  Array slopes, grad;  // (K, r, d+1, d+1), (K, r)
  Output grad_mapping;

  template <class Visit>
  void fields(Visit visit) {
    FIELD(slopes), FIELD(grad), FIELD(grad_mapping);
  }
  template <InstructionSet>
  void run(Threads) const;
};

// What `refine` and `assess` read, and its gradients. Those of images are dense.
struct PosedPairs {
  Array templates, weights;  // (K, C, [d,] h, w) and (K, 1, [d,] h, w), each channel dense
  Array image, index;        // (B, C, [D,] H, W), and (K) int64 or absent
  Array pose, basis;         // (K, d+1, d+1) and (K, n, (d+1)^2), double
  double delta = 0;
  Array grad;
  Output grad_template, grad_image, grad_pose, grad_weights;

  template <class Visit>
  void shared_fields(Visit visit) {
    visit("template", templates), FIELD(weights), FIELD(image), FIELD(index), FIELD(pose);
    FIELD(basis), FIELD(delta), FIELD(grad);
    FIELD(grad_template), FIELD(grad_image), FIELD(grad_pose), FIELD(grad_weights);
  }
};

struct RefineJob : PosedPairs {
  static constexpr const char* kName = "refine";
  Array damping;  // (K) double
  Output moved;
  Array sums;  // out, and in in the backward pass
  Output grad_basis, grad_damping;

  template <class Visit>
  void fields(Visit visit) {
    shared_fields(visit);
    FIELD(damping), FIELD(moved), FIELD(sums), FIELD(grad_basis), FIELD(grad_damping);
  }
  template <InstructionSet>
  void run(Threads) const;
};

struct AssessJob : PosedPairs {
  static constexpr const char* kName = "assess";
  Output cost, covariance;
  Array totals;  // out, and in in the backward pass

  template <class Visit>
  void fields(Visit visit) {
    shared_fields(visit);
    FIELD(cost), FIELD(covariance), FIELD(totals);
  }
  template <InstructionSet>
  void run(Threads) const;
};

struct CorrelateJob {
  static constexpr const char* kName = "correlate";
  Array templates, view;  // (K, C, h, w) and (K, C, h + side - 1, w + side - 1), with dense rows
  int64_t side = 1;
  Output products;
  Array grad;
  Output grad_template, grad_view;

  template <class Visit>
  void fields(Visit visit) {
    visit("template", templates), FIELD(view), FIELD(side), FIELD(products);
    FIELD(grad), FIELD(grad_template), FIELD(grad_view);
  }
  template <InstructionSet>
  void run(Threads) const;
};

struct FeaturesJob {
  static constexpr const char* kName = "features";
  Array images, weights;  // (K, h, w) float
  double sigma = 0;
  Output filtered;

  template <class Visit>
  void fields(Visit visit) {
    FIELD(images), FIELD(weights), FIELD(sigma), FIELD(filtered);
  }
  template <InstructionSet>
  void run(Threads) const;
};

struct DescendJob {
  static constexpr const char* kName = "descend";
  Array templates, weights, known;  // (K, h, w) float
  Array surrounds, index;           // (S, H, W), and (K) int64 or absent
  Array poses, free;                // (K, 3, 3), (8, 8)
  int64_t steps = 0, spare_steps = 0;
  double damping = 0, decay = 1;
  Describe describe = Describe::plain;
  Array moved, length, match, edge_match, uncertainty;  // out

  template <class Visit>
  void fields(Visit visit) {
    FIELD(templates), FIELD(weights), FIELD(known), FIELD(surrounds), FIELD(index), FIELD(poses);
    FIELD(free), FIELD(steps), FIELD(spare_steps), FIELD(damping), FIELD(decay), FIELD(describe);
    FIELD(moved), FIELD(length), FIELD(match), FIELD(edge_match), FIELD(uncertainty);
  }
  template <InstructionSet>
  void run(Threads) const;
};

struct OverlapJob {
  static constexpr const char* kName = "overlap";
  Array a, b;              // quads or cuboids (K, N, n, d), (K, M, n, d)
  Array valid_a, valid_b;  // (K, N), (K, M)
  Overlap kind = Overlap::iou;
  Output iou;
  Array grad;
  Output grad_a, grad_b;

  template <class Visit>
  void fields(Visit visit) {
    FIELD(a), FIELD(b), FIELD(valid_a), FIELD(valid_b), FIELD(kind), FIELD(iou);
    FIELD(grad), FIELD(grad_a), FIELD(grad_b);
  }
  template <InstructionSet>
  void run(Threads) const;
};

struct MeasurableJob {
  static constexpr const char* kName = "measurable";
  Array shapes;  // (K, n, d)
  Array valid;   // out

  template <class Visit>
  void fields(Visit visit) {
    FIELD(shapes), FIELD(valid);
  }
  template <InstructionSet>
  void run(Threads) const;
};

struct SuppressJob {
  static constexpr const char* kName = "suppress";
  Array shapes, labels, valid;  // (K, N, n, d), and (K, N)
  double threshold = 0;
  Overlap kind = Overlap::iou;
  Array kept;  // out

  template <class Visit>
  void fields(Visit visit) {
    FIELD(shapes), FIELD(labels), FIELD(valid), FIELD(threshold), FIELD(kind), FIELD(kept);
  }
  template <InstructionSet>
  void run(Threads) const;
};

struct FitJob {
  static constexpr const char* kName = "fit";
  Array src, dst, weights;  // (K, N, d), and (K, N) of their type or of flags
  Motion motion = Motion::perspective;
  bool check = true, unfolded = false;
  Output matrix;
  Array fault, solution;  // (K) uint8 and (K, d+1, d+1) double; out, and in in the backward pass
  Array grad;
  Output grad_src, grad_dst, grad_weights;

  template <class Visit>
  void fields(Visit visit) {
    FIELD(src), FIELD(dst), FIELD(weights), FIELD(motion), FIELD(check), FIELD(unfolded);
    FIELD(matrix), FIELD(fault), FIELD(solution);
    FIELD(grad), FIELD(grad_src), FIELD(grad_dst), FIELD(grad_weights);
  }
  template <InstructionSet>
  void run(Threads) const;
};

struct ConsensusJob {
  static constexpr const char* kName = "consensus";
  Array src, dst;      // (K, N, 2)
  Array scores, mask;  // (K, N)
  Array seeds;         // (K) int64
  double threshold = 1;
  Motion motion = Motion::perspective;
  int64_t trials = 0;
  Array inliers;  // out

  template <class Visit>
  void fields(Visit visit) {
    FIELD(src), FIELD(dst), FIELD(scores), FIELD(mask), FIELD(seeds), FIELD(threshold);
    FIELD(motion), FIELD(trials), FIELD(inliers);
  }
  template <InstructionSet>
  void run(Threads) const;
};

struct PoseJob {
  static constexpr const char* kName = "pose";
  Array corners, pixels, camera, slopes;  // (K, 4, 3), (K, 4, 2) and twice (K, 3, 3); all double
  Output found;                           // (K, 3, 4)
  Array minimum;                          // the same; in, in the backward pass
  Array grad;
  Output grad_corners, grad_pixels, grad_camera;

  template <class Visit>
  void fields(Visit visit) {
    FIELD(corners), FIELD(pixels), FIELD(camera), FIELD(slopes), FIELD(found), FIELD(minimum);
    FIELD(grad), FIELD(grad_corners), FIELD(grad_pixels), FIELD(grad_camera);
  }
  template <InstructionSet>
  void run(Threads) const;
};

#undef FIELD

// Calls `use` with an empty job of each kind.
template <class Use>
void for_each_job(Use use) {
  use(SolveJob{}), use(InvertJob{}), use(ProjectJob{}), use(DecodeJob{}), use(KeepValidJob{});
  use(SampleJob{}), use(PhotometricJob{}), use(FeaturesJob{}), use(DescendJob{});
  use(CoverageJob{}), use(PasteJob{}), use(JitterJob{}), use(LinesJob{});
  use(OverlapJob{}), use(SuppressJob{}), use(FitJob{}), use(ConsensusJob{}), use(PoseJob{});
  use(MeasurableJob{}), use(ChainJob{}), use(RefineJob{}), use(AssessJob{}), use(CorrelateJob{});
}

}  // namespace torchpersp
