// The pose of a rectangle, an item at a time. reference/pose.py has the mathematics.
#include "core/matrix.h"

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

double entry(const Array& array, int64_t item, int row, int column) {
  return array.item<double>(item)[row * array.stride[1] + column * array.stride[2]];
}

Pose load_pose(const Array& array, int64_t item) {
  Pose pose;
  for (int e = 0; e < 12; ++e) {
    (e % 4 < 3 ? pose.axes[e % 4] : pose.centre).at[e / 4] = entry(array, item, e / 4, e % 4);
  }
  return pose;
}

// A rotation about the centre and a translation; or a derivative by those.
struct Move {
  Vector turn, shift;
};

class View {
 public:
  View(const PoseJob& job, int64_t item) {
    auto read = [&](const Array& array, int r, int c) { return entry(array, item, r, c); };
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

  // By the implicit function theorem: at a minimum the cost's slope is zero along every move, and
  // stays so as the inputs change. So their gradient is that of the slope along one move, which is
  // minus the inverse Hessian times the pose's gradient.
  //
  // That slope is the sum over the corners of residual . drift. A corner's image is h / w; the move
  // changes h by w times `change`, and `drift` is how that changes the image.
  void pull_back(const PoseJob& job, int64_t item) const {
    const Pose pose = load_pose(job.minimum, item), pulls = load_pose(job.grad, item);
    Move pull = {{}, pulls.centre};
    for (int a = 0; a < 3; ++a) pull.turn = pull.turn + pose.axes[a].cross(pulls.axes[a]);
    const Move way = newton_step(pose, 0, &pull);
    Vector of_camera[3] = {};
    for (int n = 0; n < 4; ++n) {
      const Vector lever = arm(pose, n), place = lever + pose.centre;
      const Vector move = way.turn.cross(lever) + way.shift;
      const double over = 1 / camera_[2].dot(place);
      const Vector image = seen(place) * over, change = seen(move) * over;
      const Vector residual = {image[0] - pixels_[n][0], image[1] - pixels_[n][1], 0};
      const Vector drift = change - image * change[2], bend = drift - residual * change[2];
      const Vector of_change = Vector{residual[0], residual[1], -residual.dot(image)} * over;
      const Vector of_h = Vector{bend[0], bend[1], -bend.dot(image) - residual.dot(drift)} * over;
      Vector of_arm = {};
      for (int r = 0; r < 3; ++r) {
        of_camera[r] = of_camera[r] + place * of_h[r] + move * of_change[r];
        of_arm = of_arm + camera_[r] * of_h[r] + camera_[r].cross(way.turn) * of_change[r];
      }
      for (int a = 0; job.grad_pixels && a < 2; ++a) {
        job.grad_pixels.item<double>(item)[2 * n + a] = -drift[a];
      }
      for (int a = 0; job.grad_corners && a < 3; ++a) {
        job.grad_corners.item<double>(item)[3 * n + a] = pose.axes[a].dot(of_arm);
      }
    }
    for (int e = 0; job.grad_camera && e < 9; ++e) {
      job.grad_camera.item<double>(item)[e] = of_camera[e / 3][e % 3];
    }
  }

 private:
  double corners_[4][2], pixels_[4][2];
  Vector camera_[3], slopes_[3];  // the camera's rows, and the slopes' columns

  Vector arm(const Pose& pose, int n) const {
    return pose.axes[0] * corners_[n][0] + pose.axes[1] * corners_[n][1];
  }

  Vector seen(Vector v) const { return {camera_[0].dot(v), camera_[1].dot(v), camera_[2].dot(v)}; }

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

  // The Newton step against the cost's gradient, or against `other` if that is given.
  Move newton_step(const Pose& pose, double damping, const Move* other = nullptr) const {
    Matrix<6> hessian = {}, curved = {};
    double gradient[6] = {}, step[6] = {};
    for (int n = 0; n < 4; ++n) {
      const Vector lever = arm(pose, n), place = lever + pose.centre;
      // This takes a derivative by the corner's position to one by the rotation and the
      // translation.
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
    for (int a = 0; other && a < 3; ++a)
      gradient[a] = other->turn[a], gradient[3 + a] = other->shift[a];
    for (int e = 0; e < 36; ++e) step[e / 6] -= hessian.at[e / 6][e % 6] * gradient[e % 6];
    return {{step[0], step[1], step[2]}, {step[3], step[4], step[5]}};
  }

  Pose stepped(Pose pose, double damping) const {
    const Move step = newton_step(pose, damping);
    const Vector half = step.turn * 0.5;
    for (Vector& axis : pose.axes) {
      const Vector turned = half.cross(axis);
      axis = axis + (turned + half.cross(turned)) * (2 / (1 + half.dot(half)));
    }
    pose.centre = pose.centre + step.shift;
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
  run_tasks(threads, camera.size[0], camera.size[0] * 5000, [&](int64_t item) {
    if (grad) return View(*this, item).pull_back(*this, item);
    const Pose pose = View(*this, item).best();
    for (int e = 0; e < 12; ++e) {
      minimum.item<double>(item)[e] = found.item<double>(item)[e] =
          (e % 4 < 3 ? pose.axes[e % 4] : pose.centre)[e / 4];
    }
  });
}
template void PoseJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
