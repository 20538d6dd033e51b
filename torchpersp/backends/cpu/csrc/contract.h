// The types and shapes of the inputs that each job accepts. The bindings refuse any other, so that
// a mistake in a caller is an error and not a stray write. Outputs and gradients follow from the
// inputs by the operator's declaration; they are here only if a launcher or an option shapes them.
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

  // Checks an array's type and shape, unless it is absent.
  void expect(const char* name, const Array& array, std::string_view shape, Types types) {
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
  }

  // Checks that each entry of an index is below the length that a letter stands for.
  void picks(const char* name, const Array& index, char letter) {
    expect(name, index, "K", kIndex);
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

  // Sets the letter d to the dimension, and e to d + 1.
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

#define EXPECT(member, ...) c.expect(#member, job.member, __VA_ARGS__)

// The set that holds an array's type if that is float or double, and is otherwise empty.
inline Types real_like(const Array& array) { return only(array.type) & kReal; }

// Whether an array is contiguous from this axis on.
inline bool is_dense(const Array& array, int first) {
  int64_t stride = 1;
  for (int a = array.rank - 1; a >= first; stride *= array.size[a--]) {
    if (array.size[a] > 1 && array.stride[a] != stride) return !array.size[0] || !array.size[1];
  }
  return true;
}

inline void check(Contract& c, const SolveJob& job) {
  const Array& given = job.src ? job.src : job.dst;
  const int d = c.dimension("vertices", given.size[2]);
  EXPECT(src, "Knd", real_like(given)), EXPECT(dst, "Kmd", real_like(given));
  for (const int64_t n : {c['n'], c['m']}) {
    c.need(n < 0 || n == d + 2 || n == 1 << d, "vertices", "are of no known shape");
  }
}

inline void check(Contract& c, const InvertJob& job) {
  c.dimension("matrix", job.matrix.size[1] - 1), EXPECT(matrix, "Kee", kReal);
}

inline void check(Contract& c, const ProjectJob& job) {
  const Types real = real_like(job.points);
  c.dimension("points", job.points.size[2]);
  EXPECT(points, "KNd", real), EXPECT(matrix, "Kee", real), EXPECT(valid, "K", kFlag);
  EXPECT(src_origin, "Kd", real), EXPECT(dst_origin, "Kd", real);
}

inline void check(Contract& c, const DecodeJob& job) {
  const int d = c.dimension("base", job.base.size[2]);
  c['n'] = 1 << d, c['p'] = d * d + 2 * d;
  EXPECT(base, "Knd", kReal), EXPECT(params, "Kp", real_like(job.base));
}

inline void check(Contract& c, const KeepValidJob& job) {
  EXPECT(base, "K42", kReal), EXPECT(vertices, "K42", real_like(job.base));
}

inline void check_cells(Contract& c) {
  c.need(std::min(c['u'], c['v']) > 1 && std::max(c['u'], c['v']) < 1 << 30, "mesh",
         "has no cell, or too many");
}

// Checks a warp's map. A grid has g numbers for each pixel.
template <class Job>
void check_mapping(Contract& c, const Job& job, int d) {
  if (job.map == Map::matrix) EXPECT(mapping, "Kee", kReal);
  if (job.map == Map::grid) EXPECT(mapping, d == 2 ? "KYXg" : "KZYXg", kReal);
  if (job.map == Map::mesh)
    EXPECT(mapping, "Kuv2", kReal), check_cells(c),
        c.need(d == 2, "mapping", "cannot be a mesh in a volume");
  EXPECT(valid, "K", kFlag);
  for (int a = 0; a < d; ++a) c["xyz"[a]] = job.extent[a];
}

// Checks the inputs of a warp, and returns the shape of its output.
template <class Job>
const char* check_warp(Contract& c, const Job& job, Types types) {
  const int d = c.dimension("image", job.image.rank - 2);
  check_mapping(c, job, d);
  EXPECT(image, d == 2 ? "BCyx" : "BCzyx", types), c.picks("index", job.index, 'B');
  EXPECT(fill, "C", job.image.type == Type::f64 ? kDouble : kReal);
  c.need(job.map != Map::grid || job.mapping.type == job.fill.type, "mapping", "is not like fill");
  c.need(d == 2 || job.mode != Mode::bicubic, "image", "cannot be a volume in this mode");
  return d == 2 ? "KCYX" : "KCZYX";
}

inline void check(Contract& c, const SampleJob& job) {
  const char* shape = check_warp(c, job, job.label ? kLabel : kPixel);
  const Types pixel = only(job.image.type), real = only(job.fill.type);
  EXPECT(out, shape, job.label ? pixel : kPixel), EXPECT(grad, shape, pixel | kReal),
      EXPECT(label, "C", pixel);
  EXPECT(grad_image, c['d'] == 2 ? "BCyx" : "BCzyx", real), EXPECT(grad_fill, "C", real);
  EXPECT(widths, "K", kIndex);
  c.need(job.map != Map::grid || c['g'] == c['d'] * (job.antialias ? c['e'] : 1), "mapping",
         "has other numbers than a grid needs");
  c.need(job.map != Map::mesh || (c['X'] == job.size[0] && c['Y'] == job.size[1]), "size",
         "is not the output's");
}

inline void check(Contract& c, const PhotometricJob& job) {
  const char* shape = check_warp(c, job, kPixel);
  const Types real = only(job.fill.type);
  c.need(c['C'] > 0, "image", "has no channel"),
      c.need(job.map != Map::grid, "mapping", "cannot be a grid");
  c.need(!job.slopes || job.map == Map::matrix || job.kind != Kind::zncc, "slopes",
         "cannot be found");
  EXPECT(target, shape, job.target.type == Type::f64 ? real & kDouble : kPixel);
  EXPECT(weights, c['d'] == 2 ? "K1YX" : "K1ZYX", real), EXPECT(grad_warped, shape, real);
  EXPECT(grad_weights, c['d'] == 2 ? "K1YX" : "K1ZYX", kReal);
  EXPECT(result, "Kr", real), EXPECT(grad, "Kr", real);
}

inline void check(Contract& c, const CoverageJob& job) {
  const Array& cover = job.grad ? job.grad : job.cover;
  const int d = c.dimension("cover", cover.rank - 2);
  c['g'] = d;
  check_mapping(c, job, d), c.expect("cover", cover, d == 2 ? "K1YX" : "K1ZYX", kFloating);
  c.need(c['X'] == job.size[0] && c['Y'] == job.size[1], "size", "is not the output's");
  c.need(job.map != Map::grid || cover.type != Type::f64 || job.mapping.type == Type::f64,
         "mapping", "is not like cover");
}

inline void check(Contract& c, const TransferJob& job) {
  const Types real = real_like(job.src);
  EXPECT(src, "Kuv2", real), EXPECT(dst, "Kuv2", real), EXPECT(points, "KN2", real);
  check_cells(c), c.need(c['u'] * c['v'] < INT32_MAX, "mesh", "has too many cells");
  c.need(job.size[0] > 0 && job.size[1] > 0, "size", "must be positive");
  c.need(is_dense(job.cell, 1), "cell", "must be dense");
}

inline void check(Contract& c, const ReduceViewsJob& job) {
  const Types real = job.views.type == Type::f64 ? kDouble : kFloat;
  const Types pixel = real == kDouble ? kDouble : kPixel & ~kDouble;
  c['X'] = job.size[0], c['Y'] = job.size[1], c['Z'] = job.size[2];
  EXPECT(views, "KVCyx", pixel), EXPECT(matrices, "KV34", kReal), EXPECT(reference, "KCYX", pixel);
  EXPECT(depths, job.depths.size[2] * job.depths.size[3] == 1 ? "KZ11" : "KZYX", real);
  EXPECT(count, "K1ZYX", only(Type::i16)), c['G'] = job.groups, EXPECT(grad, "KGZYX", pixel);
  c.need(job.groups > 0 && c['C'] > 0 && c['C'] % job.groups == 0, "groups",
         "must divide the channels");
  c.need(c['V'] <= INT16_MAX && c['C'] * c['y'] * c['x'] < INT32_MAX, "views",
         "are too many or too large");
}

inline void check(Contract& c, const PasteJob& job) {
  const Types real = real_like(job.fill), pixel = real == kDouble ? kPixel : kPixel & ~kDouble;
  EXPECT(mapping, "K33", kReal), EXPECT(quads, "K42", kReal), EXPECT(valid, "K", kFlag);
  EXPECT(opacity, "K", real), EXPECT(grad_opacity, "K", real), EXPECT(canvas, "BCYX", pixel);
  EXPECT(patch, "Pcyx", pixel), EXPECT(grad_patch, "Pcyx", real), EXPECT(fill, "c", real);
  c.picks("source", job.source, 'P'), c.picks("index", job.index, 'B');
  const int64_t colours = c['c'] - job.premultiplied;
  c.need(colours >= 0 && (c['C'] == colours || c['C'] == c['c']), "canvas", "has other channels");
}

inline void check(Contract& c, const JitterJob& job) { EXPECT(draws, "K9", kReal); }

inline void check(Contract& c, const LinesJob& job) { EXPECT(quads, "K42", kReal); }

inline void check(Contract& c, const ChainJob& job) {
  EXPECT(slopes, "Krn", kReal), EXPECT(grad, "Kr", kReal);
  const Array& out = job.grad_mapping;
  c.expect("grad_mapping", out, out.rank == 3 ? "Kuv" : "Kuv2", kReal);
  c.need(c['n'] == c['u'] * c['v'] * (out.rank - 2), "slopes", "are of another map");
}

template <class Job>
void check_pairs(Contract& c, const Job& job) {
  const int d = c.dimension("template", job.templates.rank - 2);
  const Types real = real_like(job.templates);
  const char* image = d == 2 ? "BCyx" : "BCzyx";
  c['E'] = (d + 1) * (d + 1);
  EXPECT(templates, d == 2 ? "KCYX" : "KCZYX", real);
  EXPECT(weights, d == 2 ? "K1YX" : "K1ZYX", real);
  EXPECT(image, image, real == kDouble ? kPixel : kPixel & ~kDouble);
  EXPECT(grad_image, image, real), c.picks("index", job.index, 'B');
  EXPECT(homography, "Kee", kDouble), EXPECT(basis, "KnE", kDouble);
  c.need(c['n'] < c['E'], "basis", "has more matrices than a map has freedoms");
  c.need(is_dense(job.templates, 2) && is_dense(job.weights, 2), "template", "must be dense");
  for (int a = 2; a < d + 2; ++a) {
    c.need(job.templates.size[a] > 1 && job.image.size[a] > 1, "sides", "must be at least 2");
  }
}

inline void check(Contract& c, const RefineJob& job) {
  check_pairs(c, job), EXPECT(damping, "K", kDouble);
}

inline void check(Contract& c, const AssessJob& job) { check_pairs(c, job); }

inline void check(Contract& c, const CorrelateJob& job) {
  EXPECT(templates, "KCyx", kReal);
  c.need(job.side > 0 && job.side < 1 << 30, "side", "must be positive");
  c['X'] = c['x'] + job.side - 1, c['Y'] = c['y'] + job.side - 1;
  EXPECT(view, "KCYX", real_like(job.templates));
  c.need(is_dense(job.templates, 3) && is_dense(job.view, 3), "rows", "must be dense");
}

inline void check(Contract& c, const FeaturesJob& job) {
  EXPECT(images, "Kyx", kFloat), EXPECT(weights, "Kyx", kFloat);
}

inline void check(Contract& c, const DescendJob& job) {
  EXPECT(templates, "Kyx", kFloat), EXPECT(weights, "Kyx", kFloat), EXPECT(known, "Kyx", kFloat);
  EXPECT(surrounds, "SYX", kFloat), EXPECT(homographies, "K33", kFloat), EXPECT(free, "88", kFloat);
  c.picks("index", job.index, 'S');
  c.need(std::min({c['x'], c['y'], c['X'], c['Y']}) >= 3, "templates", "are too small");
}

inline void check(Contract& c, const OverlapJob& job) {
  c['n'] = 1 << c.dimension("a", job.a.size[3]);
  c.need(job.kind != Overlap::giou || c['d'] == 2, "kind", "is for quads alone");
  EXPECT(a, "KNnd", kReal), EXPECT(b, "KMnd", kReal);
  EXPECT(valid_a, "KN", kFlag), EXPECT(valid_b, "KM", kFlag);
}

inline void check(Contract& c, const MeasurableJob& job) {
  c['n'] = 1 << c.dimension("shapes", job.shapes.size[2]);
  EXPECT(shapes, "Knd", kReal);
}

inline void check(Contract& c, const SuppressJob& job) {
  c['n'] = 1 << c.dimension("shapes", job.shapes.size[3]);
  c.need(job.kind != Overlap::giou || c['d'] == 2, "kind", "is for quads alone");
  EXPECT(shapes, "KNnd", kReal), EXPECT(labels, "KN", kIndex), EXPECT(valid, "KN", kFlag);
}

inline void check(Contract& c, const FitJob& job) {
  const Types real = real_like(job.src);
  c.dimension("src", job.src.size[2]);
  EXPECT(src, "KNd", real), EXPECT(dst, "KNd", real), EXPECT(weights, "KN", real | kFlag);
}

inline void check(Contract& c, const ConsensusJob& job) {
  EXPECT(src, "KN2", kReal), EXPECT(dst, "KN2", kReal), EXPECT(scores, "KN", kReal);
  EXPECT(mask, "KN", kFlag), EXPECT(seeds, "K", kIndex);
}

inline void check(Contract& c, const PoseJob& job) {
  EXPECT(corners, "K43", kDouble), EXPECT(pixels, "K42", kDouble);
  EXPECT(camera, "K33", kDouble), EXPECT(slopes, "K33", kDouble);
}

#undef EXPECT

}  // namespace torchpersp
