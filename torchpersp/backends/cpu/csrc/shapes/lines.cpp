// Where lines of text lie in their crops, as in reference/lines.py.
#include "core/vec.h"

namespace torchpersp {
namespace {

template <class R>
void lay_out(const LinesJob& job, int64_t item) {
  const Array& quads = job.quads;
  R squares[4] = {};
  for (int n = 0; n < 8; ++n) {
    const R* axis = quads.item<R>(item) + n % 2 * quads.stride[2];
    const R step = axis[(n / 2 + 1) % 4 * quads.stride[1]] - axis[n / 2 * quads.stride[1]];
    squares[n / 2] += step * step;
  }
  if (!std::isfinite(squares[0] + squares[1] + squares[2] + squares[3]))
    std::memset(squares, 0, sizeof squares);
  const R across = std::sqrt(max(squares[0], squares[2])),
          down = std::sqrt(max(squares[1], squares[3]));
  const bool turned = job.turn > 0 && down >= R(job.turn) * across;
  const R length = turned ? down : across, tall = turned ? across : down,
          rim = R(job.margin) * tall;
  const R whole[] = {length + 2 * rim, tall + 2 * rim};
  const R ideal = std::nearbyint(R(job.height) * whole[0] / whole[1]);
  const R sides[] = {clamp(ideal, R(1), R(job.max_width)), R(job.height)};
  *job.widths.item<int64_t>(item) = int64_t(sides[0]);
  for (int n = 0; n < 8; ++n) {
    const int corner = (n / 2 + (turned ? 3 : 0)) % 4, a = n % 2;
    const R inset = rim > 0 ? sides[a] * rim / whole[a] : 0;
    const bool far = a ? corner >= 2 : corner == 1 || corner == 2;
    job.frames.item<R>(item)[n] = (far ? sides[a] - inset : inset) - R(0.5);
  }
}

}  // namespace

template <InstructionSet>
void LinesJob::run(Threads) const {
  for (int64_t item = 0; item < quads.size[0]; ++item) {
    quads.type == Type::f64 ? lay_out<double>(*this, item) : lay_out<float>(*this, item);
  }
}
template void LinesJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
