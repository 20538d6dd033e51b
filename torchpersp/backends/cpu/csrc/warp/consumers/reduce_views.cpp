// The passes of a plane sweep, and which task owns what. Nothing is saved but the counts of views.
#include "warp/consumers/sweeper.h"

namespace torchpersp {
namespace {

template <class R, Reduction kKind>
class Passes {
  using Worker = Sweeper<R, kKind>;
  using Chunks = typename Worker::Chunks;
  static constexpr bool kHasMeans = kKind == Reduction::variance;

 public:
  Passes(const ReduceViewsJob& job, Threads threads)
      : job_(job),
        threads_(threads),
        scene_(job, threads),
        items_(job.views.size[0]),
        planes_(job.size[2]),
        plane_{nullptr, job.views.type, 4, {items_, scene_.channels, job.size[1], job.size[0]}},
        tiling_(plane_, false),
        work_per_plane_(items_ * job.size[0] * job.size[1] * (scene_.count + 1) *
                        (8 + scene_.channels / 4)) {}

  // A task takes one tile through a few planes, which read much the same pixels of the views.
  void forward() const {
    constexpr int64_t kPlanesPerTask = 16;
    const int64_t stacks = ceil_div(planes_, kPlanesPerTask);
    run_tasks(threads_, items_ * tiling_.tiles * stacks, planes_ * work_per_plane_,
              [&](int64_t task) {
                Worker worker(scene_);
                Block<R> counts;
                const int64_t first = task % stacks * kPlanesPerTask;
                for (int64_t plane = first; plane < min(first + kPlanesPerTask, planes_); ++plane) {
                  worker.enter(tile_of(task / stacks), plane);
                  worker.for_each_packet([&](int p) INLINE_LAMBDA {
                    worker.add_views(), worker.reduce(p), counts.at[0][p] = worker.count;
                  });
                  worker.write_groups(), counts.write(job_.count, worker.tile(), 0, 1);
                }
              });
  }

  // A variance's gradients all need the views' mean. It is kept for one *wave* of planes at a time.
  void backward() const {
    constexpr int64_t kMeansAtOnce = 1 << 20;
    const int64_t per_plane =
        max<int64_t>(items_ * scene_.channels * job_.size[0] * job_.size[1], 1);
    const int64_t wave = kHasMeans ? clamp<int64_t>(kMeansAtOnce / per_plane, 1, planes_) : planes_;
    Array of_wave = plane_;
    of_wave.size[0] *= wave;
    const Features<R> means(of_wave, kHasMeans), of_views(job_.views, bool(job_.grad_views)),
        of_reference(plane_, bool(job_.grad_reference));
    const Scratch<double> of_geometry(moves() ? items_ * tiling_.tiles * geometry_numbers() : 0);
    for (int64_t first = 0; first < planes_ && !threads_.must_stop(); first += wave) {
      const Wave now{first, min(first + wave, planes_), means};
      if (kHasMeans || job_.grad_reference || moves()) gather(now, of_reference, of_geometry);
      if (job_.grad_views) scatter(now, of_views);
    }
    of_views.write(job_.grad_views, threads_), of_reference.write(job_.grad_reference, threads_);
    if (moves()) add_up(of_geometry);
  }

 private:
  struct Wave {
    int64_t first, end;
    const Features<R>& means;

    INLINE Chunks means_of(const Worker& worker) const {
      const Tile<3>& tile = worker.tile();
      return kHasMeans ? worker.in(means, tile.item * (end - first) + tile.corner[2] - first)
                       : Chunks{};
    }
  };

  const ReduceViewsJob& job_;
  Threads threads_;
  Scene<R> scene_;
  int64_t items_, planes_;
  Array plane_;  // the shape of the reference, whether or not there is one
  Tiling<R, 2> tiling_;
  int64_t work_per_plane_;

  Tile<2> tile_of(int64_t number) const {
    return tiling_.tile(number / tiling_.tiles, number % tiling_.tiles);
  }
  bool moves() const { return job_.grad_matrices || job_.grad_depths; }
  // A tile has sums for the matrices' gradients, and then for the planes' depths.
  int64_t geometry_numbers() const { return 12 * scene_.count + planes_; }

  // The gradients that belong to a tile of the reference: its own, its depths', and its sums for
  // the matrices.
  void gather(const Wave& wave, const Features<R>& of_reference,
              const Scratch<double>& of_geometry) const {
    run_tasks(threads_, items_ * tiling_.tiles, (wave.end - wave.first) * work_per_plane_,
              [&](int64_t task) {
                Worker worker(scene_);
                Scratch<typename DepthMap<R>::Sums> of_matrices(moves() ? scene_.count : 0);
                Block<R> of_depths;
                const Tile<2> tile = tile_of(task);
                for (int64_t plane = wave.first; plane < wave.end && !threads_.must_stop();
                     ++plane) {
                  worker.enter(tile, plane), worker.read_gradient();
                  worker.for_each_packet([&](int p) INLINE_LAMBDA {
                    worker.spread_gradient(p);
                    if (kHasMeans || job_.grad_reference) {
                      const Chunks own =
                          job_.grad_reference ? worker.in(of_reference, tile.item) : Chunks{};
                      worker.template add_views<true>();
                      worker.pull_to_reference(job_.grad_reference ? &own : nullptr,
                                               wave.means_of(worker));
                    }
                    if (moves())
                      of_depths.at[0][p] = pull_to_geometry(worker, wave, &of_matrices[0]);
                  });
                  if (!moves()) continue;
                  double* sums = &of_geometry[task * geometry_numbers()];
                  for (int64_t v = 0; v < scene_.count; ++v)
                    worker.map(v).hand_over(of_matrices[v], sums + 12 * v);
                  for (int p = 0; p < tile.packets(); ++p)
                    sums[12 * scene_.count + plane] += sum_of_lanes(of_depths.at[0][p]);
                  if (job_.grad_depths && !worker.has_flat_planes())
                    of_depths.write(job_.grad_depths, tile, plane, 1);
                }
              });
  }

  // Adds to the matrices' gradients. Returns that of the packet's depths, of which t is the
  // reciprocal.
  Vec<R> pull_to_geometry(const Worker& worker, const Wave& wave,
                          typename DepthMap<R>::Sums* of_matrices) const {
    Vec<R> of_t{}, slopes[2];
    for (int64_t v = 0; v < scene_.count; ++v) {
      const Sighting<R> seen = worker.map(v).locate(worker.rays);
      if (!worker.lanes_that_count(seen)) continue;
      worker.find_slopes(v, seen, wave.means_of(worker), slopes);
      of_t += worker.map(v).pull(worker.rays, seen, slopes, of_matrices[v]);
    }
    return zero_unless(of_t != 0, -of_t * worker.rays.t * worker.rays.t);
  }

  // A task owns a band of one view's rows, and walks all the tiles in order. So no two threads add
  // to one pixel, and a pixel's terms come in the same order however the bands are cut.
  void scatter(const Wave& wave, const Features<R>& of_views) const {
    const int64_t images = items_ * scene_.count, height = job_.views.size[3],
                  pitch = of_views.layout.stride[1];
    const int64_t bands = images == 0 || images % threads_.count == 0
                              ? 1
                              : min(ceil_div(2 * threads_.count, images), ceil_div(height, 8));
    run_tasks(
        threads_, images * bands, (wave.end - wave.first) * work_per_plane_, [&](int64_t task) {
          const int64_t image = task / bands, v = image % scene_.count;
          const int64_t top = task % bands * height / bands,
                        bottom = (task % bands + 1) * height / bands;
          Worker worker(scene_);
          for (int64_t n = 0; n < tiling_.tiles; ++n) {
            for (int64_t plane = wave.first; plane < wave.end && !threads_.must_stop(); ++plane) {
              worker.enter(tiling_.tile(image / scene_.count, n), plane);
              bool has_gradient = false;
              worker.for_each_packet([&](int p) INLINE_LAMBDA {
                const Sighting<R> seen = worker.map(v).locate(worker.rays);
                const int lanes = worker.lanes_that_count(seen) &
                                  lane_bits((seen.at[1] > R(top - 1)) & (seen.at[1] < R(bottom)));
                if (!lanes) return;
                if (!has_gradient) worker.read_gradient(), has_gradient = true;
                worker.spread_gradient(p);
                worker.scatter(v, seen, lanes, wave.means_of(worker), of_views.pixel(image),
                               top * pitch, bottom * pitch);
              });
            }
          }
        });
  }

  void add_up(const Scratch<double>& of_geometry) const {
    const int64_t numbers = geometry_numbers(), entries = 12 * scene_.count;
    for (int64_t item = 0; item < items_; ++item) {
      double* total = &of_geometry[item * tiling_.tiles * numbers];
      for (int64_t tile = 1; tile < tiling_.tiles; ++tile) {
        for (int64_t n = 0; n < numbers; ++n) total[n] += total[tile * numbers + n];
      }
      if (job_.grad_matrices) store_reals(job_.grad_matrices, item, entries, total);
      if (job_.grad_depths && job_.depths.size[2] * job_.depths.size[3] == 1)
        store_reals(job_.grad_depths, item, planes_, total + entries);
    }
  }
};

template <class R, Reduction kKind>
void run_pass(const ReduceViewsJob& job, Threads threads) {
  const Passes<R, kKind> passes(job, threads);
  job.grad ? passes.backward() : passes.forward();
}

}  // namespace

template <InstructionSet, class R>
void ReduceViewsJob::run_in(Threads threads) const {
  if (!reference) return run_pass<R, Reduction::mean>(*this, threads);
  if (kind == Cost::dot) return run_pass<R, Reduction::dot>(*this, threads);
  if (kind == Cost::l1) return run_pass<R, Reduction::l1>(*this, threads);
  run_pass<R, Reduction::variance>(*this, threads);
}
template void ReduceViewsJob::run_in<kThisSet, ThisReal>(Threads) const;

}  // namespace torchpersp
