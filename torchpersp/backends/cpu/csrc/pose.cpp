// The pose of a rectangle, an item at a time. reference/pose.py has the mathematics.
#include "algebra.h"
#include "constants.h"

namespace torchpersp {
namespace {

struct Vector {
  double at[3];

  double operator[](int a) const { return at[a]; }
  Vector operator+(Vector v) const { return {at[0] + v[0], at[1] + v[1], at[2] + v[2]}; }
  Vector operator-(Vector v) const { return *this + v * -1; }
  Vector operator*(double factor) const { return {at[0] * factor, at[1] * factor, at[2] * factor}; }
  double dot(Vector v) const { return at[0] * v[0] + at[1] * v[1] + at[2] * v[2]; }
  Vector cross(Vector v) const {
    return {at[1] * v[2] - at[2] * v[1], at[2] * v[0] - at[0] * v[2], at[0] * v[1] - at[1] * v[0]};
  }
  Vector unit() const { return *this * (1 / std::sqrt(dot(*this))); }
};

struct Pose {
  Vector axes[3], centre;
  double cost = 0;
};

class View {
 public:
  View(const PoseJob& job, int64_t item) {
    auto read = [&](const Array& array, int row, int column) {
      return array.item<double>(item)[row * array.stride[1] + column * array.stride[2]];
    };
    for (int e = 0; e < 8; ++e) {
      corners_[e / 2][e % 2] = read(job.corners, e / 2, e % 2);
      pixels_[e / 2][e % 2] = read(job.pixels, e / 2, e % 2);
    }
    for (int e = 0; e < 9; ++e) {
      camera_[e / 3].at[e % 3] = read(job.camera, e / 3, e % 3);
      slopes_[e % 3].at[e / 3] = read(job.slopes, e / 3, e % 3);
    }
  }

  Pose best() const {
    const Pose first = descended(start(1)), second = descended(start(-1));
    const Pose found = second.cost < first.cost ? second : first;
    const Pose settled = stepped(stepped(found, 0), 0);
    return settled.cost <= 1.001 * found.cost + 1e-12 ? settled : found;
  }

 private:
  double corners_[4][2], pixels_[4][2];
  Vector camera_[3], slopes_[3];  // rows, and columns

  Vector arm(const Pose& pose, int n) const {
    return pose.axes[0] * corners_[n][0] + pose.axes[1] * corners_[n][1];
  }

  Pose with_cost(Pose pose) const {
    pose.cost = 0;
    for (int n = 0; n < 4; ++n) {
      const Vector place = arm(pose, n) + pose.centre;
      const double w = camera_[2].dot(place);
      for (int a = 0; a < 2; ++a) {
        const double residual = camera_[a].dot(place) / w - pixels_[n][a];
        pose.cost += w > 0 ? residual * residual : kInfinity<double>;
      }
    }
    return pose;
  }

  Pose start(double mirror) const {
    const Vector ray = slopes_[2] + (slopes_[0] + slopes_[1]) * 0.5, sight = ray.unit();
    Vector across[2], axes[2];
    for (int a = 0; a < 2; ++a) {
      const Vector side = slopes_[a] * (0.5 / (corners_[2][a] * ray.dot(sight)));
      across[a] = side - sight * sight.dot(side);
    }
    const double lengths[2] = {across[0].dot(across[0]), across[1].dot(across[1])};
    const double shared = across[0].dot(across[1]);
    const double nearness =
        (lengths[0] + lengths[1]) / 2 + std::hypot((lengths[0] - lengths[1]) / 2, shared);
    const double distance = 1 / std::sqrt(nearness);
    for (int a = 0; a < 2; ++a) {
      const double along = std::sqrt(max(0.0, 1 - lengths[a] / nearness));
      axes[a] = across[a] * distance + sight * (a && shared > 0 ? -along : along) * mirror;
    }
    const Vector x = axes[0].unit(), z = x.cross(axes[1]).unit();
    return with_cost({{x, z.cross(x), z}, sight * distance});
  }

  Pose stepped(Pose pose, double damping) const {
    Matrix<6> hessian = {}, curved = {};
    double gradient[6] = {}, step[6] = {};
    for (int n = 0; n < 4; ++n) {
      const Vector lever = arm(pose, n), place = lever + pose.centre;
      // From a derivative by the corner's place, to one by the turn and the shift.
      auto spread = [&](Vector v, double (&out)[6]) {
        const Vector torque = lever.cross(v);
        for (int a = 0; a < 3; ++a) out[a] = torque[a], out[3 + a] = v[a];
      };
      const double over = 1 / camera_[2].dot(place);
      Vector pull = {};
      double row[6], deepening[6];
      for (int a = 0; a < 2; ++a) {
        const double image = camera_[a].dot(place) * over;
        const Vector slope = (camera_[a] - camera_[2] * image) * over;
        pull = pull + slope * (image - pixels_[n][a]);
        spread(slope, row);
        for (int r = 0; r < 6; ++r) {
          for (int c = 0; c < 6; ++c) hessian.at[r][c] += row[r] * row[c];
        }
      }
      spread(pull, row), spread(camera_[2] * over, deepening);
      for (int r = 0; r < 6; ++r) {
        gradient[r] += row[r];
        for (int c = 0; c < 6; ++c) curved.at[r][c] -= deepening[r] * row[c];
      }
      for (int r = 0; r < 3; ++r) {
        curved.at[r][r] -= lever.dot(pull) / 2;
        for (int c = 0; c < 3; ++c) curved.at[r][c] += lever[r] * pull[c] / 2;
      }
    }
    for (int r = 0; r < 6; ++r) hessian.at[r][r] *= 1 + damping;
    hessian = plus(hessian, plus(curved, transposed(curved)));
    invert_leading(hessian, 6);
    for (int e = 0; e < 36; ++e) step[e / 6] -= hessian.at[e / 6][e % 6] * gradient[e % 6];

    const Vector half = Vector{step[0], step[1], step[2]} * 0.5;
    for (Vector& axis : pose.axes) {
      const Vector turned = half.cross(axis);
      axis = axis + (turned + half.cross(turned)) * (2 / (1 + half.dot(half)));
    }
    pose.centre = pose.centre + Vector{step[3], step[4], step[5]};
    return with_cost(pose);
  }

  Pose descended(Pose pose) const {
    double damping = 1e-4;
    for (int n = 0; n < POSE_STEPS; ++n) {
      const Pose trial = stepped(pose, damping);
      if (std::abs(trial.cost - pose.cost) <= 1e-9 * pose.cost + 1e-20) break;
      const bool better = trial.cost < pose.cost;
      if (better) pose = trial;
      damping = better ? damping / 10 : max(10 * damping, 1e-3);
    }
    return pose;
  }
};

}  // namespace

template <InstructionSet>
void PoseJob::run(Threads threads) const {
  run_tasks(threads, found.size[0], found.size[0] * 5000, [&](int64_t item) {
    const Pose pose = View(*this, item).best();
    for (int e = 0; e < 12; ++e)
      found.item<double>(item)[e] = (e % 4 < 3 ? pose.axes[e % 4] : pose.centre)[e / 4];
  });
}
template void PoseJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
