// The types and shapes that each job knows. The bindings refuse any other, so that a mistake in a
// caller is an error and not a stray write.
#pragma once

#include <algorithm>
#include <stdexcept>
#include <string>

#include "api.h"

namespace torchpersp {

// A set of types.
using Types = unsigned;
constexpr Types only(Type type) { return 1u << int(type); }
constexpr Types kFloat = only(Type::f32), kDouble = only(Type::f64), kReal = kFloat | kDouble;
constexpr Types kFlag = only(Type::flag), kIndex = only(Type::i64);
constexpr Types kFloating = kReal | only(Type::f16) | only(Type::bf16);
constexpr Types kPixel = kFloating | only(Type::u8) | only(Type::u16) | only(Type::i16);
constexpr Types kLabel = kPixel | only(Type::i32) | kIndex;

struct WrongType : std::invalid_argument {
  using std::invalid_argument::invalid_argument;
};

// A shape is a character for each axis: a digit is that length, and a letter stands for the same
// length wherever it comes. The letters of an image's sides may not stand for 0.
class Contract {
 public:
  explicit Contract(const char* job) : job_(job) { std::fill(lengths_, lengths_ + 128, -1); }

  int64_t& operator[](char letter) { return lengths_[int(letter)]; }

  void required(const char* name, const Array& array, std::string_view shape, Types types) {
    need(bool(array), name, "is missing");
    optional(name, array, shape, types);
  }

  void optional(const char* name, const Array& array, std::string_view shape, Types types) {
    if (!array) return;
    if (!(only(array.type) & types))
      throw WrongType(about(name) + "has a dtype that it cannot take");
    bool fits = array.rank == int(shape.size());
    for (int a = 0; fits && a < array.rank; ++a) {
      const char c = shape[a];
      if (c > '9' && (*this)[c] < 0) (*this)[c] = array.size[a];
      fits = array.size[a] == (c > '9' ? (*this)[c] : c - '0');
      fits &= array.size[a] > 0 || kSides.find(c) == kSides.npos;
    }
    need(fits, name, "has a shape that it cannot take");
    need(array.data || std::count(array.size, array.size + array.rank, 0), name, "has no memory");
  }

  // One of the two, which says whether this is a backward pass.
  void result(const Array& out, const Array& grad, std::string_view shape, Types types) {
    required(grad ? "grad" : "result", grad ? grad : out, shape, types);
  }

  // An index among as many as a letter stands for. A kernel would follow it anywhere.
  void picks(const char* name, const Array& index, char letter) {
    optional(name, index, "K", kIndex);
    const int64_t count = (*this)[letter];
    need(index || count == (*this)['K'], name, "is missing, and the items do not pair off");
    for (int64_t k = 0; index && k < index.size[0]; ++k) {
      const int64_t pick = *index.item<int64_t>(k);
      need(pick >= 0 && pick < count, name, "must lie in the range of the images");
    }
  }

  void need(bool holds, const char* name, const char* otherwise) const {
    if (!holds) throw std::invalid_argument(about(name) + otherwise);
  }

  // Sets d, and e to d + 1.
  int dimension(const char* name, int64_t d) {
    need(d == 2 || d == 3, name, "must be in two or three dimensions");
    return (*this)['e'] = d + 1, int((*this)['d'] = d);
  }

 private:
  static constexpr std::string_view kSides = "xyzXYZ";
  const char* job_;
  int64_t lengths_[128];

  std::string about(const char* name) const {
    return std::string("torchpersp's kernel ") + job_ + ": " + name + " ";
  }
};

#define REQUIRED(member, ...) c.required(#member, job.member, __VA_ARGS__)
#define IF_GIVEN(member, ...) c.optional(#member, job.member, __VA_ARGS__)
// With its gradient, which is like it.
#define INPUT(member, ...) REQUIRED(member, __VA_ARGS__), IF_GIVEN(grad_##member, __VA_ARGS__)

inline void check(Contract& c, const SolveJob& job) {
  const Array& given = job.src ? job.src : job.dst;
  const int d = c.dimension("vertices", given.size[2]);
  const Types real = only(given.type) & kReal;
  IF_GIVEN(src, "Knd", real), IF_GIVEN(grad_src, "Knd", real);
  IF_GIVEN(dst, "Kmd", real), IF_GIVEN(grad_dst, "Kmd", real);
  for (const int64_t n : {c['n'], c['m']}) {
    c.need(n < 0 || n == d + 2 || n == 1 << d, "vertices", "are of no known shape");
  }
  c.result(job.matrix, job.grad, "Kee", kReal), IF_GIVEN(valid, "K", kFlag);
}

inline void check(Contract& c, const InvertJob& job) {
  c.dimension("matrix", job.matrix.size[1] - 1);
  INPUT(matrix, "Kee", only(job.matrix.type) & kReal);
  c.result(job.inverse, job.grad, "Kee", kReal), IF_GIVEN(valid, "K", kFlag);
}

inline void check(Contract& c, const ProjectJob& job) {
  c.dimension("points", job.points.size[2]);
  const Types real = only(job.points.type) & kReal;
  INPUT(points, "KNd", real), INPUT(matrix, "Kee", real);
  IF_GIVEN(src_origin, "Kd", real), IF_GIVEN(dst_origin, "Kd", real);
  IF_GIVEN(valid, "K", kFlag), IF_GIVEN(mask, "KN", kFlag);
  c.result(job.out, job.grad, "KNd", real);
}

inline void check(Contract& c, const DecodeJob& job) {
  const int d = c.dimension("base", job.base.size[2]);
  const Types real = only(job.base.type) & kReal;
  c['n'] = 1 << d, c['p'] = d * d + 2 * d;
  INPUT(base, "Knd", real), INPUT(params, "Kp", real), IF_GIVEN(valid, "K", kFlag);
  c.result(job.vertices, job.grad, "Knd", real);
}

inline void check(Contract& c, const KeepValidJob& job) {
  const Types real = only(job.base.type) & kReal;
  INPUT(base, "K42", real), INPUT(vertices, "K42", real), IF_GIVEN(valid, "K", kFlag);
  c.result(job.kept, job.grad, "K42", real);
}

inline void check_mapping(Contract& c, const SampleJob& job, const Array& grad_mapping, int d) {
  const char* shape = job.mapping.rank == 3 ? "Kee" : d == 2 ? "KYXd" : "KZYXd";
  REQUIRED(mapping, shape, kReal), c.optional("grad_mapping", grad_mapping, shape, kReal);
  IF_GIVEN(valid, "K", kFlag);
  for (int a = 0; a < d; ++a) c["xyz"[a]] = job.extent[a];
}

// The inputs of a warp. Returns the shape of its output.
inline const char* check_warp(Contract& c, const SampleJob& job, Types types) {
  const int d = c.dimension("image", job.image.rank - 2);
  const Types real = job.image.type == Type::f64 ? kDouble : kReal;
  check_mapping(c, job, job.grad_mapping, d);
  REQUIRED(image, d == 2 ? "BCyx" : "BCzyx", types), c.picks("index", job.index, 'B');
  INPUT(fill, "C", only(job.fill.type) & real);
  IF_GIVEN(grad_image, d == 2 ? "BCyx" : "BCzyx", only(job.fill.type));
  c.need(job.mapping.rank == 3 || job.mapping.type == job.fill.type, "mapping", "is not like fill");
  c.need(d == 2 || job.mode != Mode::cubic, "image", "cannot be a volume in this mode");
  return d == 2 ? "KCYX" : "KCZYX";
}

inline void check(Contract& c, const SampleJob& job) {
  const char* shape = check_warp(c, job, job.label ? kLabel : kPixel);
  c.result(job.out, job.grad, shape, only(job.image.type) | (job.grad ? only(job.fill.type) : 0));
  IF_GIVEN(label, "C", only(job.image.type)), IF_GIVEN(widths, "K", kIndex);
  IF_GIVEN(mask, c['d'] == 2 ? "K1YX" : "K1ZYX", kFlag);
  c.need(!job.antialias || job.mapping.rank == 3, "mapping", "cannot be a grid, to antialias");
}

inline void check(Contract& c, const PhotometricJob& job) {
  const char* shape = check_warp(c, job.warp, kPixel);
  const char* plane = c['d'] == 2 ? "K1YX" : "K1ZYX";
  const Types real = only(job.warp.fill.type);
  c['r'] = job.masked ? 2 : 1;
  c.need(c['C'] > 0, "image", "has no channel");
  c.required("mapping", job.warp.mapping, "Kee", kReal);
  INPUT(target, shape, job.target.type == Type::f64 ? real & kDouble : kPixel);
  IF_GIVEN(weights, plane, real), IF_GIVEN(grad_weights, plane, kReal);
  IF_GIVEN(grad_warped, shape, real), c.result(job.result, job.grad, "Kr", real);
  REQUIRED(statistics, "K7", kDouble), IF_GIVEN(slopes, "Kree", kReal);
}

inline void check(Contract& c, const CoverageJob& job) {
  const int d = c.dimension("cover", (job.grad ? job.grad : job.cover).rank - 2);
  check_mapping(c, job.warp, job.grad_mapping, d);
  c.result(job.cover, job.grad, d == 2 ? "K1YX" : "K1ZYX", kFloating);
}

inline void check(Contract& c, const PasteJob& job) {
  const Types real = only(job.fill.type) & kReal;
  const Types pixel = real == kDouble ? kPixel : kPixel & ~kDouble;
  INPUT(mapping, "K33", kReal), REQUIRED(quads, "K42", kReal);
  IF_GIVEN(opacity, "K", real), IF_GIVEN(grad_opacity, "K", real);
  IF_GIVEN(valid, "K", kFlag);
  REQUIRED(patch, "Pcyx", pixel), IF_GIVEN(grad_patch, "Pcyx", real), REQUIRED(fill, "c", real);
  INPUT(canvas, "BCYX", pixel), c.result(job.out, job.grad, "BCYX", only(job.canvas.type));
  c.picks("source", job.source, 'P'), c.picks("index", job.index, 'B');
  const int64_t colours = c['c'] - job.premultiplied;
  c.need(colours >= 0 && (c['C'] == colours || c['C'] == c['c']), "canvas", "has other channels");
}

inline void check(Contract& c, const JitterJob& job) {
  REQUIRED(draws, "K9", kReal), REQUIRED(corners, "K42", only(job.draws.type));
}

inline void check(Contract& c, const LinesJob& job) {
  REQUIRED(quads, "K42", kReal), REQUIRED(frames, "K42", only(job.quads.type));
  REQUIRED(widths, "K", kIndex);
}

inline void check(Contract& c, const ChainJob& job) {
  c.dimension("slopes", job.slopes.size[2] - 1);
  REQUIRED(slopes, "Kree", kReal), REQUIRED(grad, "Kr", kReal),
      REQUIRED(grad_mapping, "Kee", kReal);
}

// From this axis on.
inline bool is_dense(const Array& array, int first) {
  int64_t stride = 1;
  for (int a = array.rank - 1; a >= first; stride *= array.size[a--]) {
    if (array.size[a] > 1 && array.stride[a] != stride) return !array.size[0] || !array.size[1];
  }
  return true;
}

// Returns the type of the work.
inline Types check_posed(Contract& c, const PosedPairs& job) {
  const int d = c.dimension("template", job.templates.rank - 2);
  const Types real = only(job.templates.type) & kReal;
  const char *own = d == 2 ? "KCYX" : "KCZYX", *plane = d == 2 ? "K1YX" : "K1ZYX";
  const char* image = d == 2 ? "BCyx" : "BCzyx";
  c['E'] = (d + 1) * (d + 1);
  REQUIRED(templates, own, real), IF_GIVEN(grad_template, own, real);
  IF_GIVEN(weights, plane, real), IF_GIVEN(grad_weights, plane, real);
  REQUIRED(image, image, real == kDouble ? kPixel : kPixel & ~kDouble);
  IF_GIVEN(grad_image, image, real), c.picks("index", job.index, 'B');
  INPUT(pose, "Kee", kDouble), REQUIRED(basis, "KnE", kDouble);
  c.need(c['n'] < c['E'], "basis", "has more matrices than a map has freedoms");
  c.need(is_dense(job.templates, 2) && is_dense(job.weights, 2), "template", "must be dense");
  for (int a = 2; a < d + 2; ++a) {
    c.need(job.templates.size[a] > 1 && job.image.size[a] > 1, "sides", "must be at least 2");
  }
  return real;
}

inline void check(Contract& c, const RefineJob& job) {
  check_posed(c, job);
  c['S'] = (c['E'] + 1) * c['E'] + 1;
  INPUT(damping, "K", kDouble), IF_GIVEN(grad_basis, "KnE", kDouble);
  c.result(job.moved, job.grad, "Kee", kDouble), REQUIRED(sums, "KS", kDouble);
}

inline void check(Contract& c, const AssessJob& job) {
  const Types real = check_posed(c, job);
  c['m'] = c['d'] << c['d'];
  c.result(job.cost, job.grad, "K", real), IF_GIVEN(covariance, "Kmm", real);
  c.need(job.grad || job.covariance, "covariance", "is missing"), REQUIRED(totals, "K2", kDouble);
}

inline void check(Contract& c, const CorrelateJob& job) {
  const Types real = only(job.templates.type) & kReal;
  REQUIRED(templates, "KCyx", real), IF_GIVEN(grad_template, "KCyx", real);
  c.need(job.side > 0 && job.side < 1 << 30, "side", "must be positive");
  c['X'] = c['x'] + job.side - 1, c['Y'] = c['y'] + job.side - 1, c['o'] = job.side * job.side;
  INPUT(view, "KCYX", real), c.result(job.products, job.grad, "Koyx", real);
  c.need(is_dense(job.templates, 3) && is_dense(job.view, 3), "rows", "must be dense");
}

inline void check(Contract& c, const FeaturesJob& job) {
  REQUIRED(images, "Kyx", kFloat), IF_GIVEN(weights, "Kyx", kFloat);
  REQUIRED(filtered, "Kyx", kFloat);
}

inline void check(Contract& c, const DescendJob& job) {
  REQUIRED(templates, "Kyx", kFloat), REQUIRED(weights, "Kyx", kFloat);
  IF_GIVEN(known, "Kyx", kFloat), IF_GIVEN(free, "88", kFloat);
  REQUIRED(surrounds, "SYX", kFloat), REQUIRED(poses, "K33", kFloat),
      c.picks("index", job.index, 'S');
  c.need(std::min({c['x'], c['y'], c['X'], c['Y']}) >= 3, "templates", "are too small");
  REQUIRED(moved, "K33", kFloat), REQUIRED(length, "K", kFloat), REQUIRED(match, "K", kFloat);
  REQUIRED(edge_match, "K", kFloat), REQUIRED(uncertainty, "K", kFloat);
}

inline void check(Contract& c, const OverlapJob& job) {
  c['n'] = 1 << c.dimension("a", job.a.size[3]);
  c.need(job.kind != Overlap::giou || c['d'] == 2, "kind", "is for quads alone");
  INPUT(a, "KNnd", kReal), INPUT(b, "KMnd", kReal);
  IF_GIVEN(valid_a, "KN", kFlag), IF_GIVEN(valid_b, "KM", kFlag);
  c.result(job.iou, job.grad, "KNM", kReal);
}

inline void check(Contract& c, const MeasurableJob& job) {
  c['n'] = 1 << c.dimension("shapes", job.shapes.size[2]);
  REQUIRED(shapes, "Knd", kReal), REQUIRED(valid, "K", kFlag);
}

inline void check(Contract& c, const SuppressJob& job) {
  c['n'] = 1 << c.dimension("shapes", job.shapes.size[3]);
  c.need(job.kind != Overlap::giou || c['d'] == 2, "kind", "is for quads alone");
  REQUIRED(shapes, "KNnd", kReal), IF_GIVEN(labels, "KN", kIndex);
  REQUIRED(valid, "KN", kFlag), REQUIRED(kept, "KN", kFlag);
}

inline void check(Contract& c, const FitJob& job) {
  c.dimension("src", job.src.size[2]);
  const Types real = only(job.src.type) & kReal;
  INPUT(src, "KNd", real), INPUT(dst, "KNd", real);
  IF_GIVEN(weights, "KN", real | kFlag), IF_GIVEN(grad_weights, "KN", real);
  c.result(job.matrix, job.grad, "Kee", real);
  REQUIRED(fault, "K", only(Type::u8)), REQUIRED(solution, "Kee", kDouble);
}

inline void check(Contract& c, const ConsensusJob& job) {
  REQUIRED(src, "KN2", kReal), REQUIRED(dst, "KN2", kReal), IF_GIVEN(scores, "KN", kReal);
  IF_GIVEN(mask, "KN", kFlag), REQUIRED(seeds, "K", kIndex), REQUIRED(inliers, "KN", kFlag);
}

inline void check(Contract& c, const PoseJob& job) {
  INPUT(corners, "K43", kDouble), INPUT(pixels, "K42", kDouble), INPUT(camera, "K33", kDouble);
  REQUIRED(slopes, "K33", kDouble), REQUIRED(minimum, "K34", kDouble);
  c.result(job.found, job.grad, "K34", kDouble);
}

#undef INPUT
#undef IF_GIVEN
#undef REQUIRED

}  // namespace torchpersp
