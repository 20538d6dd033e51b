// The matches that agree on one map. reference/consensus.py has the reasoning.
#include "fit/evidence.h"
#include "fit/least_squares.h"
#include "fit/procrustes.h"

namespace torchpersp {
namespace {

template <class R>
class Searcher {
 public:
  using Map = typename Ballot<R>::Map;

  Searcher(const ConsensusJob& job, const Matches& matches, Random random, Threads threads)
      : job_(job),
        matches_(matches),
        count_(matches.count),
        size_(least_pairs(job.motion, 2)),
        threads_(threads),
        random_(random),
        ballot_(matches),
        pairs_(count_),
        ranked_(count_),
        pool_(capacity_),
        pooled_(4 * capacity_),
        chosen_(count_),
        on_line_(count_) {}

  // Searches at one threshold, in whose units the user's is `given`. If its map has fewer false
  // alarms than `lowest`, it writes `inliers` and lowers that. Returns whether a smaller threshold
  // might find more.
  bool run(std::uint8_t* inliers, double& lowest, double given) {
    const bool is_first = given == 1;
    const bool seeks_noise = !is_first && matches_.spread[1] < MEANINGFUL_SPREAD * given;
    rank();
    double votes = 0;
    for (int64_t n = 0; n < count_; ++n) votes += ballot_.vote(n);
    for (int round = 0; round < 3; ++round) {
      search();
      if (best_score_ == 0) return true;
      if (!discount_line()) break;
    }
    settle(1);
    if (lines_) join_lines();
    const bool natural =
        is_first || (!lines_ && inliers_ >= NATURAL * count_within(best_, SCALE_STEP));
    const double alarms = natural ? log_alarms(is_first) : kInfinity<double>;
    const bool better = alarms < lowest || (seeks_noise && alarms <= SURE_LOG_ALARMS);
    if (better && !is_slice_of_a_mirror()) {
      if (!is_first) settle(seeks_noise ? NOISE_REACH : given);
      for (int64_t n = 0; n < count_; ++n) inliers[matches_[n].row] = chosen_[n];
      lowest = alarms;
    }
    if (lines_ && matches_.spread[1] >= MEANINGFUL_SPREAD * LINE_WIDTH)
      lowest = min(lowest, LINE_LOG_ALARMS);
    if (lines_ || (seeks_noise && better)) return lowest > -kInfinity<double>;
    if (lowest <= SURE_LOG_ALARMS) return false;
    double finer = 0;
    matches_.share_votes([](int64_t) { return true; }, [&](int64_t, double vote) { finer += vote; },
                         CELL / SCALE_STEP);
    return votes < CROWDED * finer || matches_.spread[1] < SRC_SPREAD;
  }

 private:
  static constexpr int kWidth = kLanes<R>, kMostTiers = 32;
  struct Ranked {
    double score;
    int64_t n;
  };
  const ConsensusJob& job_;
  const Matches& matches_;
  const int64_t count_;
  const int size_;  // the number of matches in a sample
  const Threads threads_;
  Random random_;
  Ballot<R> ballot_;
  Pairs<2> pairs_;
  Scratch<Ranked> ranked_;
  const int64_t capacity_ = max<int64_t>(2 * count_, 256) + kWidth;
  Scratch<std::int32_t> pool_;
  Scratch<R> pooled_;  // each coordinate of the pool's matches
  int64_t tiers_[kMostTiers], tier_count_ = 0;
  Scratch<bool> chosen_, on_line_;
  Map best_ = {};
  double best_score_ = 0;
  int64_t inliers_ = 0;
  int lines_ = 0;  // the number of lines that have been discounted

  // Sorts the matches by score, but only so far that the better half, quarter and so on come first.
  void rank() {
    for (int64_t n = 0; n < count_; ++n) ranked_[n] = {matches_[n].score, n};
    Ranked* first = &ranked_[0];
    for (int64_t end = count_; job_.scores && end / 2 >= LEAST_TIER; end /= 2) {
      std::nth_element(first, first + end / 2, first + end,
                       [](const Ranked& a, const Ranked& b) { return a.score > b.score; });
    }
  }

  // Fills the pool from which samples are drawn. Each match has slots in proportion to its vote,
  // and each tier of scores is a prefix of the pool. Returns the sum of the votes.
  double fill_pool() {
    double votes = 0, owed = 0.5;
    for (int64_t n = 0; n < count_; ++n) votes += ballot_.vote(n);
    for (tier_count_ = 1; job_.scores && count_ >> tier_count_ >= LEAST_TIER;) ++tier_count_;
    const double slots_per_vote = double(capacity_ - kWidth) / votes;
    int64_t slots = 0, start = 0;
    for (int64_t place = 0, tier = tier_count_ - 1; place < count_; ++place) {
      const int64_t n = ranked_[place].n;
      for (owed += ballot_.vote(n) * slots_per_vote;
           double(slots + 1) <= owed && slots < capacity_ - kWidth; ++slots) {
        const int64_t other = start + random_.below(slots + 1 - start);
        pool_[slots] = pool_[other], pool_[other] = std::int32_t(n);
      }
      if (place + 1 == count_ >> tier) tiers_[tier--] = max<int64_t>(start = slots, 1);
    }
    for (int64_t slot = 0; slot < slots + kWidth; ++slot) {
      if (slot >= slots) pool_[slot] = pool_[slot - slots];
      UNROLL for (int e = 0; e < 4; ++e) pooled_[e * capacity_ + slot] =
          R(matches_[pool_[slot]].at[e / 2][e % 2]);
    }
    return votes;
  }

  // Finds the map through a sample in each lane, and returns which are usable. The pool is
  // shuffled, so a run of slots from each of `starts` is as good as a draw for each lane.
  int maps_through(const int64_t* starts, Vec<R> (&m)[3][3]) const {
    Vec<R> p[2][4][2];
    UNROLL for (int e = 0; e < 16; ++e) p[e % 4 / 2][e / 4][e % 2] =
        load<Vec<R>>(&pooled_[e % 4 * capacity_ + starts[e / 4]]);
    if (size_ < 4) complete(p);
    Vec<R> areas[2][4];
    Ints<R> sound = ~Ints<R>{};
    UNROLL for (int i = 3; i >= 0;
                // This is the triangle of the first three points, with the fourth in place of the
                // i-th.
                --i) {
      UNROLL for (int side = 0; side < 2; ++side) {
        const Vec<R>*a = p[side][i == 0 ? 3 : 0], *b = p[side][i == 1 ? 3 : 1],
              *c = p[side][i == 2 ? 3 : 2];
        areas[side][i] = (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0]);
      }
      // Unless all the triangles keep their winding, or none does, the horizon runs through the
      // sample.
      sound &= (abs(areas[1][i]) > R(LEAST_TRIANGLE)) &
               ((areas[0][i] * areas[1][i]) * (areas[0][3] * areas[1][3]) > 0);
    }
    if (!any(sound)) return 0;
    UNROLL for (int e = 0; e < 9; ++e) m[e / 3][e % 3] = Vec<R>{};
    UNROLL for (int i = 0; i < 3; ++i) {
      const Vec<R>*a = p[0][(i + 1) % 3], *b = p[0][(i + 2) % 3],
            factor = areas[1][i] / (areas[0][i] * areas[1][3]);
      const Vec<R> line[] = {a[1] - b[1], b[0] - a[0], (a[0] - b[0]) * b[1] - (a[1] - b[1]) * b[0]};
      UNROLL for (int e = 0; e < 9; ++e) m[e / 3][e % 3] +=
          (e < 6 ? p[1][i][e / 3] * factor : factor) * line[e % 3];
    }
    return lane_bits(sound);
  }

  // Adds the points that a smaller sample implies, up to a parallelogram.
  void complete(Vec<R> (&p)[2][4][2]) const {
    for (int side = 0; size_ == 1 && side < 2; ++side)
      p[side][1][0] = p[side][0][0] + R(SRC_SPREAD), p[side][1][1] = p[side][0][1];
    if (job_.motion == Motion::rigid) {
      auto square = [&](int side, int a) {
        return (p[side][1][a] - p[side][0][a]) * (p[side][1][a] - p[side][0][a]);
      };
      const Vec<R> excess =
          (sqrt((square(0, 0) + square(0, 1)) / (square(1, 0) + square(1, 1))) - 1) / 2;
      for (int a = 0; a < 2; ++a) {
        const Vec<R> more = excess * (p[1][1][a] - p[1][0][a]);
        p[1][0][a] -= more, p[1][1][a] += more;
      }
    }
    for (auto& q : p) {
      if (size_ < 3)
        q[2][0] = q[0][0] - (q[1][1] - q[0][1]), q[2][1] = q[0][1] + (q[1][0] - q[0][0]);
      for (int a = 0; a < 2; ++a) q[3][a] = q[1][a] + q[2][a] - q[0][a];
    }
  }

  void search() {
    const double votes = fill_pool();
    double record = 0, needed = double(job_.trials);
    auto consider = [&](const Map& map, double score) {
      if (score <= best_score_) return;
      best_ = map, best_score_ = score, choose();
      const double clean = std::pow(min(score / votes, 0.99), size_);
      needed =
          min(double(job_.trials), max(LEAST_TRIALS, std::log(MISS_CHANCE) / std::log1p(-clean)));
    };
    if (best_score_ > 0) best_score_ = 0, consider(best_, ballot_.score(best_));
    for (int64_t batch = 0;
         double(batch * kWidth) < needed && (batch % 64 || !threads_.must_stop()); ++batch) {
      Vec<R> maps[3][3];
      const bool guided = tier_count_ > 1 && batch % 3 != 2;
      const int64_t slots = tiers_[guided ? 1 + random_.below(tier_count_ - 1) : 0];
      int64_t starts[4];
      for (int64_t& start : starts) start = random_.below(slots);
      for (int bits = maps_through(starts, maps); bits; bits &= bits - 1) {
        Map map;
        UNROLL for (int e = 0; e < 9; ++e) map.at[e / 3][e % 3] =
            maps[e / 3][e % 3][__builtin_ctz(bits)];
        const double promising = PROMISING * max(record - size_, 0.0);
        double score = ballot_.score(map, promising);
        consider(map, score);
        if (score - size_ <= max(promising, 0.5)) continue;
        bool known = score <= record;  // If so, its sample consists of the best map's inliers.
        for (int i = 0; i < size_; ++i) known &= chosen_[pool_[starts[i] + __builtin_ctz(bits)]];
        if (known) continue;
        record = max(record, score);
        for (double reach : {WIDEST_REACH, WIDEST_REACH / 2, 2.5, SCORE_REACH, SCORE_REACH}) {
          if (!refit(map, reach, 64, true)) break;
        }
        consider(map, ballot_.score(map));
      }
    }
  }

  // Takes one step towards the best map of the matches within reach, or of the first `most` of
  // them. If `mirrored`, the map is a mirror image of a similarity.
  bool refit(Map& map, double reach, int64_t most, bool softly, bool mirrored = false) {
    const Motion motion = mirrored ? Motion::similarity : job_.motion;
    const double flip = mirrored ? -1 : 1;
    pairs_.clear();
    ballot_.for_each_within(map, reach, [&](int64_t n, double error) {
      const double near = 1 - 0.999 * error / (reach * reach);
      const double src[] = {matches_[n].at[0][0], flip * matches_[n].at[0][1]};
      pairs_.add(src, matches_[n].at[1], softly ? near * ballot_.vote(n) : 1);
      return pairs_.count < most;
    });
    if (pairs_.count < least_pairs(motion, 2)) return false;
    const Normaliser<2> normaliser(pairs_, motion);
    Matrix<3> m;
    if (motion == Motion::perspective) {
      m = plus(untilted<2>(), algebraic_step(pairs_, kSrc, kDst).change, -1);
      // For a wider reach, the algebraic fit is near enough.
      if (reach <= SCORE_REACH || !softly) {
        const Equations<2> equations(pairs_, m, Hessian::gauss);
        if (!(equations.least_denominator > 0)) return false;
        m = plus(m, equations.solve(equations.gradient).change, -1);
      }
    } else {
      m = best_linear(pairs_, motion);
    }
    m = normaliser.restored(m);
    if (!std::isfinite(inner(m, m))) return false;
    for (int e = 0; e < 9; ++e)
      map.at[e / 3][e % 3] = R(m.at[e / 3][e % 3] * (e % 3 == 1 ? flip : 1));
    return true;
  }

  // Marks the best map's inliers, and returns whether that changed any.
  bool choose(double reach = 1) {
    int64_t same = 0, now = 0;
    ballot_.for_each_within(best_, reach,
                            [&](int64_t n, double) { return same += chosen_[n], ++now; });
    if (same == now && same == inliers_) return false;
    std::memset(&chosen_[0], 0, count_);
    ballot_.for_each_within(best_, reach, [&](int64_t n, double) { return chosen_[n] = true; });
    return inliers_ = now, true;
  }

  double count_within(const Map& map, double reach) const {
    double count = 0;
    ballot_.for_each_within(map, reach, [&](int64_t, double) { return ++count; });
    return count;
  }

  void settle(double reach) {
    for (int n = 0; n < 2; ++n) refit(best_, SCORE_REACH, count_, true);
    choose(reach);
    for (int n = 0; n < SETTLING && refit(best_, reach, count_, false) && choose(reach); ++n) {
    }
  }

  struct Line {
    // The last two are the weights of the matches on it, and of all that were tried.
    double across[3], weight, total;
  };

  bool is_on(const Line& line, int64_t n) const {
    const double *a = line.across, *dst = matches_[n].at[1];
    return std::abs(a[0] * dst[0] + a[1] * dst[1] + a[2]) <= LINE_WIDTH;
  }

  // The line through the most weight among the first `count` destinations in the pool.
  template <class Weight>
  Line heaviest_line(int64_t count, Weight weight) {
    const int64_t few = min<int64_t>(count, 48);
    Line best = {{0, 0, kInfinity<double>}, 0, 0};
    for (int64_t i = 0; i < few; ++i) best.total += weight(pool_[i]);
    for (int trial = 0; count > size_ && trial < LINE_TRIALS; ++trial) {
      const double *a = matches_[pool_[random_.below(few)]].at[1],
                   *b = matches_[pool_[random_.below(few)]].at[1];
      const double x = b[0] - a[0], y = b[1] - a[1], over = 1 / std::sqrt(x * x + y * y);
      Line line = {{-y * over, x * over, (a[0] * b[1] - a[1] * b[0]) * over}, 0, best.total};
      for (int64_t i = 0; i < few; ++i) line.weight += is_on(line, pool_[i]) * weight(pool_[i]);
      if (line.weight > best.weight) best = line;
    }
    return best;
  }

  // If most inliers lie on a line, cuts its votes to as many as a line can fix, and returns true.
  bool discount_line() {
    if (size_ < 3) return false;
    int64_t inliers = 0;
    ballot_.for_each_within(best_, 1, [&](int64_t n, double) {
      if (!on_line_[n]) pool_[inliers++] = std::int32_t(n);
      return true;
    });
    const Line line = heaviest_line(inliers, [&](int64_t n) { return ballot_.vote(n); });
    if (line.weight <= max(LINE_SHARE * line.total, double(size_))) return false;
    double votes = 0;
    for (int64_t i = 0; i < inliers; ++i) votes += is_on(line, pool_[i]) * ballot_.vote(pool_[i]);
    for (int64_t i = 0; i < inliers; ++i) {
      const int64_t n = pool_[i];
      if (!is_on(line, n)) continue;
      on_line_[n] = true, ballot_.set_vote(n, ballot_.vote(n) * (size_ - 1) / votes);
    }
    return ++lines_;
  }

  // Merges the lines that were found, if they are all parts of one line among the inliers.
  void join_lines() {
    int64_t inliers = 0, elsewhere = 0;
    for (int64_t n = 0; n < count_; ++n) {
      if (chosen_[n]) pool_[inliers++] = std::int32_t(n);
    }
    const Line line = heaviest_line(inliers, [](int64_t) { return 1; });
    if (line.weight <= max(LINE_SHARE * line.total, double(size_))) return;
    for (int64_t i = 0; i < inliers; ++i) {
      const bool on = is_on(line, pool_[i]);
      elsewhere += on_line_[pool_[i]] && !on, on_line_[pool_[i]] |= on;
    }
    if (elsewhere <= size_) lines_ = 1;
  }

  double log_alarms(bool is_first) const {
    int64_t off_line = 0;
    double votes = 0;
    for (int64_t n = 0; n < count_; ++n) {
      off_line += chosen_[n] && !on_line_[n], votes += chosen_[n] * ballot_.vote(n);
    }
    const bool unanimous = inliers_ == count_ && (!lines_ || off_line > size_ - 3);
    if (unanimous && (is_first || count_ == size_)) return -kInfinity<double>;
    if (votes > SURE_VOTES && !lines_ && is_first) return -kInfinity<double>;
    if (inliers_ == 0) return kInfinity<double>;
    const double alarms = Evidence(matches_, best_, chosen_, on_line_, lines_, size_).log_alarms();
    return min(alarms + (is_first ? 0 : std::log(SCALES)),
               votes > SURE_VOTES ? SURE_LOG_ALARMS : kInfinity<double>);
  }

  // Whether the mirrored map fits far better. It would agree with ours along a line by itself.
  bool is_slice_of_a_mirror() {
    if (size_ > 2 || 2 * inliers_ > count_) return false;
    Map mirror = best_;
    for (double reach : {1.0, WIDEST_REACH, 2.5, SCORE_REACH}) {
      if (!refit(mirror, reach, count_, true, true)) return false;
    }
    return ballot_.score(mirror) > 2 * ballot_.score(best_);
  }
};

void find_inliers(const ConsensusJob& job, int64_t item, Threads threads) {
  std::uint8_t* flags = job.inliers.item<std::uint8_t>(item);
  for (int64_t n = 0; n < job.src.size[1]; ++n) flags[n] = 0;
  Random random{std::uint64_t(*job.seeds.item<int64_t>(item))};
  double threshold = job.threshold, lowest = std::log(FALSE_ALARMS);
  for (int scale = 0; scale < SCALES && !threads.must_stop(); ++scale) {
    const Matches matches(job, item, threshold, random);
    if (matches.count < least_pairs(job.motion, 2)) return;
    const double spread = matches.spread[1];
    auto search = [&](auto real) {
      Searcher<decltype(real)> searcher(job, matches, random, threads);
      return searcher.run(flags, lowest, job.threshold / threshold);
    };
    // Floats would lose a threshold that is tiny beside the points' spread, so that case uses
    // double.
    if (!(spread > 1e4 ? search(0.0) : search(0.0f)) || spread == 0) return;
    threshold *= min(1 / SCALE_STEP, spread / LEAST_SPREAD);
  }
}

}  // namespace

template <InstructionSet>
void ConsensusJob::run(Threads threads) const {
  const int64_t each = 100 * min<int64_t>(trials, 1 << 20) + 200 * src.size[1];
  run_tasks(threads, src.size[0], src.size[0] * each,
            [&](int64_t item) { find_inliers(*this, item, threads); });
}
template void ConsensusJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
