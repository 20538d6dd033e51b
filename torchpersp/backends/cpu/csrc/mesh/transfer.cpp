// Takes points, or all the pixels of an image, from the cells of one mesh to those of another.
// reference/transfer.py has the formulas. The work is in double, on runs of points in one
// cell.
#include "mesh/cells.h"

namespace torchpersp {
namespace {

constexpr int kWidth = kLanes<double>;

INLINE Doubles cross(const Doubles* a, const Doubles* b) { return a[0] * b[1] - a[1] * b[0]; }
INLINE Doubles dot(const Doubles* a, const Doubles* b) { return fma(a[0], b[0], a[1] * b[1]); }

// A cell's map of the unit square, corner + u * right + v * down + u * v * twist; or its gradient.
struct Bilinear {
  Doubles corner[2] = {}, right[2] = {}, down[2] = {}, twist[2] = {};

  Bilinear() = default;
  explicit Bilinear(const CellCorners& c) {
    for (int a = 0; a < 2; ++a) {
      corner[a] = splat(c.at[0][a]), right[a] = splat(c.edge(0, a)), down[a] = splat(-c.edge(3, a));
      twist[a] = splat(-c.edge(2, a) - c.edge(0, a));
    }
  }

  // Adds to such a gradient, from that of one coordinate of the map's value at (u, v).
  INLINE void add(int a, Doubles u, Doubles v, Doubles value) {
    corner[a] += value, right[a] = fma(u, value, right[a]), down[a] = fma(v, value, down[a]);
    twist[a] = fma(u * v, value, twist[a]);
  }

  // Adds to it likewise from the gradients of the map's derivatives by u and by v.
  INLINE void add_slopes(int a, Doubles u, Doubles v, Doubles by_u, Doubles by_v) {
    right[a] += by_u, down[a] += by_v, twist[a] += fma(v, by_u, u * by_v);
  }

  // Adds such a gradient to the sums of a mesh's vertices.
  void add_to(double* sums, CellNumber cell, int64_t per_row) const {
    double* top = sums + 2 * (cell + cell / (per_row - 1));
    for (int a = 0; a < 2; ++a) {
      const double both = sum_of_lanes(twist[a]), u = sum_of_lanes(right[a]) - both;
      const double v = sum_of_lanes(down[a]) - both;
      top[a] += sum_of_lanes(corner[a]) - u - v - both, top[2 + a] += u;
      top[2 * per_row + a] += v, top[2 * per_row + 2 + a] += both;
    }
  }
};

// Where in the unit square some points of one cell lie, and one over the Jacobian's determinant.
struct Place {
  Doubles u, v, over;

  static INLINE Place of(const Bilinear& cell, double sense, const Doubles (&point)[2]) {
    const Doubles h[] = {point[0] - cell.corner[0], point[1] - cell.corner[1]};
    const Doubles area = cross(cell.right, cell.down), skew = cross(h, cell.twist);
    const Doubles lead = cross(h, cell.right), linear = area + skew;
    const Doubles square = fma(linear, linear, lead * (-4 * cross(cell.twist, cell.down)));
    const Doubles jacobian = sense * sqrt(max(square, splat(std::numeric_limits<double>::min())));
    return {2 * cross(h, cell.down) / (area - skew + jacobian), -2 * lead / (linear + jacobian),
            1 / jacobian};
  }
};

// Such points, with the derivatives that take them from one mesh to the other.
struct Passage : Place {
  Doubles u_by[2], v_by[2];    // the derivatives of u and v by the point's x and y
  Doubles out_u[2], out_v[2];  // those of the mapped point, by u and by v

  INLINE Passage(const Place& place, const Bilinear& from, const Bilinear& to) : Place(place) {
    UNROLL for (int a = 0; a < 2; ++a) {
      u_by[a] = fma(u, from.twist[1 - a], from.down[1 - a]) * (a ? -over : over);
      v_by[a] = fma(v, from.twist[1 - a], from.right[1 - a]) * (a ? over : -over);
      out_u[a] = fma(v, to.twist[a], to.right[a]), out_v[a] = fma(u, to.twist[a], to.down[a]);
    }
  }

  // The derivative of the mapped point's coordinate a by the point's coordinate b.
  INLINE Doubles side(int b, int a) const { return fma(out_u[a], u_by[b], out_v[a] * v_by[b]); }
};

// The points [begin, end) of an item, which are in one cell and, as pixels, in one row.
struct CellRun {
  int64_t item, begin, end;
  CellNumber cell;
  int64_t column, row;  // those of the first point
};

template <class R>
class Transfer {
 public:
  Transfer(const TransferJob& job, Threads threads)
      : job_(job),
        threads_(threads),
        items_(job.src.size[0]),
        width_(job.points ? job.points.size[1] : job.size[0]),
        count_(job.points ? width_ : width_ * job.size[1]),
        cells_((job.src.size[1] - 1) * (job.src.size[2] - 1)) {}

  void forward() const {
    Scratch<std::vector<Region>> regions(items_);
    Scratch<Bins> bins(job_.points ? items_ : 0);
    run_tasks(threads_, items_, 60 * items_ * cells_, [&](int64_t item) {
      find_regions(item, regions[item]);
      if (job_.points) bins[item].build(regions[item]);
    });
    for_each_part([&](int64_t item, int64_t, int64_t begin, int64_t end) {
      CellNumber* cells = job_.cell.item<CellNumber>(item);
      for (int64_t n = begin; n < end; ++n)
        cells[n] =
            job_.points ? bins[item].cell_of({point(item, n, 0), point(item, n, 1)}) : kNoCell;
      if (!job_.points) {
        for (const Region& region : regions[item])
          region.draw(begin / width_, end / width_, width_, cells);
      }
      for_each_run(item, begin, end,
                   [&](const CellRun& run) { job_.with_sides ? write<6>(run) : write<2>(run); });
    });
  }

  void backward() const {
    const int64_t numbers = job_.src.size[1] * job_.src.size[2] * 2, per_item = parts();
    Scratch<double> sums(items_ * per_item * 2 * numbers);
    for_each_part([&](int64_t item, int64_t part, int64_t begin, int64_t end) {
      double* own = &sums[(item * per_item + part) * 2 * numbers];
      for_each_run(item, begin, end, [&](const CellRun& run) {
        job_.with_sides ? pull<6>(run, own, own + numbers) : pull<2>(run, own, own + numbers);
      });
    });
    for (int64_t item = 0; item < items_; ++item) {
      double* total = &sums[item * per_item * 2 * numbers];
      for (int64_t part = 1; part < per_item; ++part) {
        for (int64_t n = 0; n < 2 * numbers; ++n) total[n] += total[part * 2 * numbers + n];
      }
      if (job_.grad_src) store_reals(job_.grad_src, item, numbers, total);
      if (job_.grad_dst) store_reals(job_.grad_dst, item, numbers, total + numbers);
    }
  }

 private:
  const TransferJob& job_;
  Threads threads_;
  int64_t items_, width_, count_, cells_;  // Points count as one row.

  // The number of tasks for an item. Each visits all the cells, so a fine mesh gets few.
  int64_t parts() const { return clamp<int64_t>(count_ / max<int64_t>(8 * cells_, 4096), 1, 64); }

  // Calls use(item, part, first point, end) as tasks. Pixels come in whole rows.
  template <class Use>
  void for_each_part(Use use) const {
    const int64_t per_item = parts(), unit = job_.points ? 1 : width_;
    auto start = [&](int64_t part) { return part * (count_ / unit) / per_item * unit; };
    run_tasks(threads_, items_ * per_item, 5 * items_ * count_, [&](int64_t task) {
      const int64_t part = task % per_item;
      use(task / per_item, part, start(part), start(part + 1));
    });
  }

  template <class Use>
  void for_each_run(int64_t item, int64_t begin, int64_t end, Use use) const {
    const CellNumber* cells = job_.cell.item<CellNumber>(item);
    for (int64_t first = begin, next; first < end; first = next) {
      const int64_t row = first / width_, limit = min(end, (row + 1) * width_);
      for (next = first + 1; next < limit && cells[next] == cells[first];) ++next;
      // A cell's number that was changed since the forward pass must not lead outside the mesh.
      const CellNumber cell = cells[first] >= 0 && cells[first] < cells_ ? cells[first] : kNoCell;
      use(CellRun{item, first, next, cell, first - row * width_, row});
    }
  }

  void find_regions(int64_t item, std::vector<Region>& regions) const {
    for (CellNumber cell = 0; cell < cells_; ++cell) {
      const CellCorners corners(job_.src, item, cell);
      const bool finite = corners.is_finite(), convex = finite && corners.sense();
      job_.sound.item<std::uint8_t>(item)[cell] = convex || !finite;
      if (convex && CellCorners(job_.dst, item, cell).is_finite())
        regions.emplace_back(corners, cell, kEpsilon<R>);
    }
  }

  INLINE double point(int64_t item, int64_t n, int a) const {
    return job_.points.item<R>(item)[n * job_.points.stride[1] + a * job_.points.stride[2]];
  }

  // Calls use(first point, number of points from there on, passage). Spare lanes repeat the last
  // point.
  template <class Use>
  INLINE void for_each_vector(const CellRun& run, const Bilinear& from, const Bilinear& to,
                              Use use) const {
    const double sense = cross(from.right, from.down)[0] > 0 ? 1 : -1;
    const Doubles last = splat(double(run.column + run.end - run.begin - 1));
    Doubles columns = lane_numbers<double>() + double(run.column);
    // Square roots and divisions have long latencies. In a loop of their own, several overlap.
    constexpr int kAhead = 16;
    for (int64_t first = run.begin; first < run.end; first += kAhead * kWidth) {
      Place places[kAhead];
      const int count = int(min<int64_t>(kAhead * kWidth, run.end - first));
      for (int n = 0; n < count; n += kWidth, columns += kWidth) {
        Doubles at[] = {min(columns, last), splat(double(run.row))};
        if (job_.points)
          load_points(job_.points,
                      run.item * job_.points.stride[0] + (first + n) * job_.points.stride[1],
                      count - n, at);
        places[n / kWidth] = Place::of(from, sense, at);
      }
      for (int n = 0; n < count; n += kWidth)
        use(first + n, count - n, Passage(places[n / kWidth], from, to));
    }
  }

  // Loads the numbers of up to `count` points, from an offset in an array. Spare lanes repeat the
  // last.
  template <int kNumbers>
  static INLINE void load_points(const Array& array, int64_t offset, int count,
                                 Doubles (&to)[kNumbers]) {
    const int64_t step = array.stride[array.rank - 2], next = array.stride[array.rank - 1];
    const R* from = array.item<R>(0) + offset;
    UNROLL for (int n = 0; n < kNumbers; ++n) {
      typedef R Lanes __attribute__((vector_size(kWidth * sizeof(R))));
      Lanes lanes{};
      UNROLL for (int l = 0; l < kWidth; ++l) lanes[l] = from[min(l, count - 1) * step + n * next];
      to[n] = __builtin_convertvector(lanes, Doubles);
    }
  }

  // Writes a run's mapped points. Each has kNumbers: its position, and maybe its derivatives.
  template <int kNumbers>
  void write(const CellRun& run) const {
    R* out = job_.mapped.item<R>(run.item);
    if (run.cell == kNoCell) {
      for (int64_t n = run.begin * kNumbers; n < run.end * kNumbers; ++n) out[n] = kNaN<R>;
      return;
    }
    const Bilinear from(CellCorners(job_.src, run.item, run.cell)),
        to(CellCorners(job_.dst, run.item, run.cell));
    auto use = [&](int64_t first, int count, const Passage& p) INLINE_LAMBDA {
      R values[kWidth][kNumbers];
      UNROLL for (int n = 0; n < kNumbers; ++n) {
        const Doubles x = n < 2 ? fma(p.u, p.out_u[n], fma(p.v, to.down[n], to.corner[n]))
                                : p.side(n / 2 - 1, n % 2);
        UNROLL for (int l = 0; l < kWidth; ++l) values[l][n] = R(x[l]);
      }
      UNROLL for (int l = 0; l < kWidth; ++l) {
        if (l < count) std::memcpy(out + (first + l) * kNumbers, values[l], sizeof values[l]);
      }
    };
    for_each_vector(run, from, to, use);
  }

  // The mapped point is to(u, v), where from(u, v) is the point. So moving `from` at (u, v) acts
  // as moving the point the other way. The sides are the product of the Jacobian of `to` with the
  // inverse of that of `from`, and both of those change with u and v through the twist.
  template <int kNumbers>
  void pull(const CellRun& run, double* of_src, double* of_dst) const {
    R* of_points = job_.grad_points ? job_.grad_points.item<R>(run.item) : nullptr;
    if (run.cell == kNoCell) {
      for (int64_t n = 2 * run.begin; of_points && n < 2 * run.end; ++n) of_points[n] = 0;
      return;
    }
    const Bilinear from(CellCorners(job_.src, run.item, run.cell)),
        to(CellCorners(job_.dst, run.item, run.cell));
    const Array& grad = job_.grad;
    const int64_t step = grad.stride[grad.rank - 2];
    const int64_t start = run.item * grad.stride[0] + run.row * grad.stride[1] + run.column * step;
    Bilinear of_from, of_to;
    auto use = [&](int64_t first, int count, const Passage& p) INLINE_LAMBDA {
      Doubles g[kNumbers];
      if (count >= kWidth) {
        load_points(grad, start + (first - run.begin) * step, kWidth, g);
      } else {
        load_points(grad, start + (first - run.begin) * step, count, g);
        UNROLL for (Doubles& x : g) x = zero_unless(lane_numbers<double>() < count, x);
      }
      Doubles g_u = dot(g, p.out_u), g_v = dot(g, p.out_v);
      if constexpr (kNumbers > 2) {
        Doubles to_u[2], to_v[2], from_u[2], from_v[2];
        UNROLL for (int a = 0; a < 2; ++a) {
          const Doubles of_sides[] = {g[2 + a], g[4 + a]};
          to_u[a] = dot(of_sides, p.u_by), to_v[a] = dot(of_sides, p.v_by);
        }
        UNROLL for (int b = 0; b < 2; ++b) {
          const Doubles side[] = {p.side(b, 0), p.side(b, 1)};
          from_u[b] = -dot(side, to_u), from_v[b] = -dot(side, to_v);
          of_to.add_slopes(b, p.u, p.v, to_u[b], to_v[b]);
          of_from.add_slopes(b, p.u, p.v, from_u[b], from_v[b]);
        }
        g_u += dot(to_v, to.twist) + dot(from_v, from.twist);
        g_v += dot(to_u, to.twist) + dot(from_u, from.twist);
      }
      UNROLL for (int a = 0; a < 2; ++a) {
        const Doubles of_point = fma(g_u, p.u_by[a], g_v * p.v_by[a]);
        if (job_.grad_dst) of_to.add(a, p.u, p.v, g[a]);
        of_from.add(a, p.u, p.v, -of_point);
        for (int l = 0; of_points && l < min(count, kWidth); ++l)
          of_points[2 * (first + l) + a] = R(of_point[l]);
      }
    };
    for_each_vector(run, from, to, use);
    if (job_.grad_src) of_from.add_to(of_src, run.cell, job_.src.size[2]);
    if (job_.grad_dst) of_to.add_to(of_dst, run.cell, job_.src.size[2]);
  }
};

}  // namespace

template <InstructionSet>
void TransferJob::run(Threads threads) const {
  auto run_in = [&](auto real) {
    const Transfer<decltype(real)> transfer(*this, threads);
    grad ? transfer.backward() : transfer.forward();
  };
  src.type == Type::f64 ? run_in(0.0) : run_in(0.0f);
}
template void TransferJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
