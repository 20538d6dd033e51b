// A photometric loss and its derivatives by the map, in one pass over the images.
//
// The loss is a function of a few weighted sums. Each sum carries its own derivatives along, so
// nothing has to be known of the others while the pixels go by.
#include "warp/consumers/photometric_backward.h"
#include "warp/consumers/photometric_planar.h"

namespace torchpersp {
namespace {

template <int D>
struct Sum {
  double value = 0;
  Matrix<D + 1> slope = {};

  void add(const Sum& other, double factor = 1) {
    value += factor * other.value;
    for (int r = 0; r <= D; ++r) {
      for (int c = 0; c <= D; ++c) slope.at[r][c] += factor * other.slope.at[r][c];
    }
  }
};

// The terms that are summed, where x and t are a warped value and its target, each less a shift.
// Kinds other than zncc have only the first two, and put their error in the place of x.
enum Term { kWeight, kX, kXX, kXT, kT, kTT, kTerms, kError = kX };

template <int D>
struct Totals {
  Sum<D> of[kTerms];
  double given_weight = 0, shift_x = 0, shift_t = 0;

  // Changes the shifts, and the sums to suit.
  void move_to(double x, double t) {
    const double dx = shift_x - x, dt = shift_t - t;
    of[kXX].add(of[kX], 2 * dx), of[kXX].add(of[kWeight], dx * dx);
    of[kTT].add(of[kT], 2 * dt), of[kTT].add(of[kWeight], dt * dt);
    of[kXT].add(of[kX], dt), of[kXT].add(of[kT], dx), of[kXT].add(of[kWeight], dx * dt);
    of[kX].add(of[kWeight], dx), of[kT].add(of[kWeight], dt);
    shift_x = x, shift_t = t;
  }

  void add(Totals other, bool shifted) {
    given_weight += other.given_weight;
    if (shifted && of[kWeight].value == 0) move_to(other.shift_x, other.shift_t);
    if (shifted) other.move_to(shift_x, shift_t);
    for (int n = 0; n < (shifted ? kTerms : kError + 1); ++n) of[n].add(other.of[n]);
  }
};

template <class R, int D>
class Summer {
 public:
  Totals<D> totals;
  MapSums<R, D> of_mesh[2];  // the derivatives of the error and of the weight, if the map is a mesh

  Summer(const PhotometricJob& job, int64_t item) : job_(job), pixels_(job, item) {}

  Tiling<R, D> tiling() const { return pixels_.locator.tiling(job_.target); }

  void add(const Tile<D>& tile, const Tile<D>& next) {
    const bool zncc = job_.kind == Kind::zncc, weighty = pixels_.weigh(tile);
    totals.given_weight += pixels_.given_total;
    if (!weighty) return;
    pixels_.locate(tile);
    packets_ = pixels_.locator.points.packets;
    if (!zncc) return add_pointwise(tile, next);
    Totals<D> own;
    pixels_.for_each_group(tile, next, [&](int64_t channel, int count, Planes<R> target) {
      with_uniformity([&](auto uniform) {
        if (channel == 0) choose_shifts<uniform()>(target, own);
        add_moments<uniform()>(channel == 0, count, target, own);
      });
    });
    add_weight(tile, own.of[kWeight]);
    for (int term = kX; term < kTerms; ++term) add_term(tile, term, {}, own.of[term]);
    totals.add(own, true);
  }

 private:
  const PhotometricJob& job_;
  Comparison<R, D> pixels_;
  PacketSet packets_;  // the packets that are still to be added
  // For each term after the weight, summed over the channels: its derivatives by each position
  // times the weight, and in the last place its value. The target's terms have only the value.
  Slopes<R, D> terms_[kTerms - 1];

  template <class Run>
  INLINE void with_uniformity(Run run) const {
    pixels_.uniform ? run(std::true_type{}) : run(std::false_type{});
  }

  void add_pointwise(const Tile<D>& tile, const Tile<D>& next) {
    LaneSums<R, D> slopes;
    if constexpr (std::is_same_v<R, float> && D == 2) {
      PacketSet& inside = pixels_.sampler.sorted.inside;
      const PacketSet usual = inside.without(pixels_.coverage.soft);
      if (usual.bits && is_planar(job_, tile)) {
        const int64_t channels = job_.target.size[1];
        pixels_.sampler.ahead.aim(job_.warp, job_.target, pixels_.locator, tile, next, 0, channels);
        float error = 0;
        with_pointwise_kind(job_.kind, [&](auto kind) {
          with_uniformity([&](auto uniform) {
            const auto add = channels == 1 ? add_planar<uniform(), 1, decltype(kind)>
                                           : add_planar<uniform(), 0, decltype(kind)>;
            error = sum_of_lanes(add(kind, job_, pixels_, tile, usual, slopes, terms_[0]));
          });
        });
        if (std::isfinite(error)) {
          totals.of[kError].value += error;
          inside = inside.without(usual), packets_ = packets_.without(usual);
        } else {  // The general path handles missing pixels.
          slopes = {};
        }
      }
    }
    if (packets_.bits) {
      pixels_.for_each_group(tile, next, [&](int64_t channel, int count, Planes<R> target) {
        with_pointwise_kind(job_.kind, [&](auto kind) {
          with_uniformity(
              [&](auto uniform) { add_errors<uniform()>(kind, channel == 0, count, target); });
        });
      });
    }
    add_weight(tile, totals.of[kWeight]);
    add_term(tile, kError, slopes, totals.of[kError]);
    if (job_.slopes && !pixels_.has_matrix()) pull_to_mesh(tile);
  }

  void pull_to_mesh(const Tile<D>& tile) {
    auto of_error = [&](int p) { return pixels_.given[p] * term_at(kError, p)[D]; };
    pixels_.pull(tile, terms_[0], of_error, of_mesh[0]);
    if (!pixels_.coverage.soft.bits) return;
    Slopes<R, D> none = {};
    auto of_weight = [&](int p) { return R(job_.target.size[1]) * pixels_.given[p]; };
    pixels_.pull(tile, none, of_weight, of_mesh[1]);
  }

  Vec<R>* term_at(int term, int p) { return terms_[term - kX].at[p]; }

  template <bool kUniform>
  INLINE Vec<R> counted(int p, Vec<R> x) const {
    return kUniform ? x : zero_unless(pixels_.weight[p] != 0, x);
  }
  template <bool kUniform>
  INLINE Vec<R> weighed(int p, Vec<R> x) const {
    return kUniform ? x : counted<false>(p, pixels_.weight[p] * x);
  }

  template <bool kUniform>
  INLINE void accumulate(int term, int p, bool first, const Vec<R> (&parts)[D + 1]) {
    Vec<R>* sums = term_at(term, p);
    UNROLL for (int n = 0; n <= D; ++n) {
      const Vec<R> part = n < D ? weighed<kUniform>(p, parts[n]) : counted<kUniform>(p, parts[n]);
      sums[n] = first ? part : sums[n] + part;
    }
  }

  template <bool kUniform, class K>
  void add_errors(K kind, bool first, int count, Planes<R> target) {
    const Vec<R> delta = splat(R(job_.delta));
    for (int p : packets_) {
      Vec<R> parts[D + 1] = {};
      for (int c = 0; c < count; ++c) {
        const PointError<R> error(kind, pixels_.warped[0].at[c][p] - target.get(c, p), delta);
        UNROLL for (int a = 0; a < D; ++a) parts[a] =
            fma(error.slope, pixels_.warped[1 + a].at[c][p], parts[a]);
        parts[D] += error.value;
      }
      accumulate<kUniform>(kError, p, first, parts);
    }
  }

  // Shifts both images by the first channel's means, so that the tile's sums keep their digits.
  template <bool kUniform>
  void choose_shifts(Planes<R> target, Totals<D>& own) const {
    Vec<R> x{}, t{}, weight{};
    for (int p : packets_) {
      x += weighed<kUniform>(p, pixels_.warped[0].at[0][p]);
      t += weighed<kUniform>(p, target.get(0, p));
      weight += weighed<kUniform>(p, splat(R(1)));
    }
    const R total = sum_of_lanes(weight);
    if (total != 0) own.shift_x = sum_of_lanes(x) / total, own.shift_t = sum_of_lanes(t) / total;
  }

  template <bool kUniform>
  void add_moments(bool first, int count, Planes<R> target, const Totals<D>& own) {
    const Vec<R> shift_x = splat(R(own.shift_x)), shift_t = splat(R(own.shift_t));
    for (int p : packets_) {
      Vec<R> of_x[D + 1] = {}, of_xx[D + 1] = {}, of_xt[D + 1] = {}, of_t{}, of_tt{};
      for (int c = 0; c < count; ++c) {
        const Vec<R> x = pixels_.warped[0].at[c][p] - shift_x, t = target.get(c, p) - shift_t;
        UNROLL for (int a = 0; a < D; ++a) {
          const Vec<R> slope = pixels_.warped[1 + a].at[c][p];
          of_x[a] += slope, of_xx[a] = fma(x, slope, of_xx[a]), of_xt[a] = fma(t, slope, of_xt[a]);
        }
        of_x[D] += x, of_xx[D] = fma(x, x, of_xx[D]), of_xt[D] = fma(x, t, of_xt[D]);
        of_t += t, of_tt = fma(t, t, of_tt);
      }
      UNROLL for (int a = 0; a < D; ++a) of_xx[a] += of_xx[a];
      accumulate<kUniform>(kX, p, first, of_x);
      accumulate<kUniform>(kXX, p, first, of_xx);
      accumulate<kUniform>(kXT, p, first, of_xt);
      term_at(kT, p)[D] = counted<kUniform>(p, first ? of_t : term_at(kT, p)[D] + of_t);
      term_at(kTT, p)[D] = counted<kUniform>(p, first ? of_tt : term_at(kTT, p)[D] + of_tt);
    }
  }

  void add_weight(const Tile<D>& tile, Sum<D>& sum) const {
    const R channels = R(job_.target.size[1]);
    Vec<R> total{};
    for (int p = 0; !pixels_.uniform && p < tile.packets(); ++p) total += pixels_.weight[p];
    sum.value += channels * (pixels_.uniform ? pixels_.given_total : sum_of_lanes(total));
    if (!job_.slopes || !pixels_.has_matrix()) return;
    pixels_.coverage.add_matrix_gradient(
        tile, [&](int p) { return channels * pixels_.given[p]; }, sum.slope);
  }

  // Adds the tile's part of one term. `slopes` holds the sums of the packets that were added
  // already.
  void add_term(const Tile<D>& tile, int term, LaneSums<R, D> slopes, Sum<D>& sum) {
    Vec<R> total{};
    for (int p : packets_)
      total += pixels_.uniform ? term_at(term, p)[D] : pixels_.weight[p] * term_at(term, p)[D];
    sum.value += sum_of_lanes(total);
    if (!job_.slopes || !pixels_.has_matrix()) return;
    const Points<R, D>& points = pixels_.locator.points;
    const MatrixMap<R, D>& map = pixels_.locator.by_matrix;
    if (packets_ != points.packets) {
      for (int p : packets_) {
        Vec<R> g[D + 1] = {};
        UNROLL for (int a = 0; a < D; ++a) g[a] = term_at(term, p)[a];
        map.pull_to_rows(points, p, g);
        slopes.add(g, pixels_.column[p], pixels_.row[p]);
      }
      map.add_gradient(tile, points, slopes, sum.slope);
    } else if (term < kT) {
      MapSums<R, D> own;
      map.pull(tile, points, terms_[term - kX], nullptr, own);
      sum.slope = plus(sum.slope, own.matrix);
    }
    pixels_.coverage.add_matrix_gradient(
        tile, [&](int p) { return pixels_.given[p] * term_at(term, p)[D]; }, sum.slope);
  }
};

// `sum` over `weight`, or 0 if there is no weight.
template <int D>
Sum<D> mean_of(const Sum<D>& sum, const Sum<D>& weight) {
  Sum<D> mean;
  if (weight.value == 0) return mean;
  mean.add(sum, 1 / weight.value);
  const double value = mean.value;
  mean.add(weight, -value / weight.value);
  mean.value = value;
  return mean;
}

// One less the correlation. It also sets the rest of the statistics.
template <class R, int D>
Sum<D> decorrelation(Totals<D> totals, Statistics& stats) {
  auto mean = [&](Term term) { return mean_of(totals.of[term], totals.of[kWeight]); };
  // About the means, the second moments are the covariances, and so are their derivatives.
  totals.move_to(totals.shift_x + mean(kX).value, totals.shift_t + mean(kT).value);
  const Sum<D> xx = mean(kXX), tt = mean(kTT), xt = mean(kXT);
  auto scale = [](double variance, double mean) {
    const double noise = BLANK_ROUNDINGS * kEpsilon<R> * mean;
    return variance <= noise * noise + LEAST_VARIANCE ? 0 : 1 / std::sqrt(variance);
  };
  stats.warped_mean = totals.shift_x, stats.warped_scale = scale(xx.value, totals.shift_x);
  stats.target_mean = totals.shift_t, stats.target_scale = scale(tt.value, totals.shift_t);
  const double both = stats.warped_scale * stats.target_scale, rho = xt.value * both;
  Sum<D> loss;
  loss.add(xt, -both);
  loss.add(xx, rho / 2 * stats.warped_scale * stats.warped_scale);
  loss.add(tt, rho / 2 * stats.target_scale * stats.target_scale);
  loss.value = 1 - rho;
  return loss;
}

template <class R, int D>
void finish(const PhotometricJob& job, int64_t item, const Totals<D>& totals) {
  const double channels = double(job.target.size[1]);
  Statistics stats{totals.given_weight, totals.of[kWeight].value / channels};
  Sum<D> results[2];
  results[0] = job.kind == Kind::zncc ? decorrelation<R>(totals, stats)
                                      : mean_of(totals.of[kError], totals.of[kWeight]);
  if (totals.given_weight == 0) results[1].value = 1;
  if (totals.given_weight != 0)
    results[1].add(totals.of[kWeight], 1 / (totals.given_weight * channels));
  stats.loss = results[0].value;
  store(job.statistics.item<double>(item), stats);
  const bool lost = Locator<R, D>(job.warp, item).is_nan();
  for (int n = 0; n < job.result.size[1]; ++n) {
    job.result.item<R>(item)[n] = lost ? kNaN<R> : R(results[n].value);
    if (job.slopes && job.map == Map::matrix)
      store_matrix(job.slopes, item * job.result.size[1] + n, results[n].slope);
  }
}

// Does for a mesh's derivatives what `finish` does for a matrix's, by the quotient rule. `of_tasks`
// holds those of the error and of the weight, for each of the item's tasks.
template <class R, int D>
void finish_mesh(const PhotometricJob& job, int64_t item, const MapSums<R, D> (*of_tasks)[2],
                 int64_t tasks) {
  const auto stats = load<Statistics>(job.statistics.item<double>(item));
  const int64_t per_row = job.mapping.size[2], count = job.mapping.size[1] * per_row * 2;
  Scratch<double> error(count), weight(count);
  for (int64_t task = 0; task < tasks; ++task) {
    add_cells(of_tasks[task][0].cells, per_row, &error[0]);
    add_cells(of_tasks[task][1].cells, per_row, &weight[0]);
  }
  auto over = [&](double total) {
    return total == 0 ? 0 : 1 / (total * double(job.target.size[1]));
  };
  for (int64_t n = 0; n < count; ++n) {
    error[n] = (error[n] - (job.masked ? stats.loss * weight[n] : 0)) * over(stats.weight);
    weight[n] *= over(stats.given_weight);
  }
  store_reals(job.slopes, item * job.result.size[1], count, &error[0]);
  if (job.masked) store_reals(job.slopes, item * 2 + 1, count, &weight[0]);
}

template <class R, int D>
void compare_all(const PhotometricJob& job, Threads threads) {
  const int64_t items = job.target.size[0], per_item = tasks_per_item<R, D>(job.target);
  const int64_t work = 2 * work_of(job.warp, job.target);
  if (job.grad) {
    Scratch<MapSums<R, D>> of_map(items * per_item);
    run_tasks(threads, items * per_item, work, [&](int64_t task) {
      PixelGradients<R, D> gradients(job, task / per_item);
      auto write = [&](const auto&... tiles) { gradients.write(tiles..., of_map[task]); };
      gradients.tiling().for_each_tile(task / per_item, task % per_item, write);
    });
    if (job.grad_mapping) add_up(job.warp, of_map, per_item);
    return;
  }
  const bool has_mesh_slopes = job.slopes && job.map == Map::mesh;
  Scratch<Totals<D>> partial(items * per_item);
  Scratch<MapSums<R, D>[2]> of_mesh(has_mesh_slopes ? items * per_item : 0);
  run_tasks(threads, items * per_item, work, [&](int64_t task) {
    Summer<R, D> summer(job, task / per_item);
    summer.tiling().for_each_tile(task / per_item, task % per_item,
                                  [&](const auto&... tiles) { summer.add(tiles...); });
    partial[task] = summer.totals;
    if (has_mesh_slopes) std::swap(of_mesh[task], summer.of_mesh);
  });
  for (int64_t item = 0; item < items; ++item) {
    Totals<D> totals;
    for (int64_t n = 0; n < per_item; ++n)
      totals.add(partial[item * per_item + n], job.kind == Kind::zncc);
    finish<R>(job, item, totals);
    if (has_mesh_slopes) finish_mesh<R, D>(job, item, &of_mesh[item * per_item], per_item);
  }
}

}  // namespace

template <InstructionSet, class R>
void PhotometricJob::run_in(Threads threads) const {
  with_dimension(target.rank - 2, [&](auto d) { compare_all<R, d()>(*this, threads); });
}
template void PhotometricJob::run_in<kThisSet, ThisReal>(Threads) const;

}  // namespace torchpersp
