// Vertices to matrices. reference/solve.py has the mathematics; the names here are the same.
#include "shapes/frame.h"

namespace torchpersp {
namespace {

// The map between two frames (eq. 12).
template <class T, int D>
struct Mapping {
  Frame<T, D> p, q;
  Doubles ratio[D];
  Doubles local[D + 1][D];  // This acts on a point minus p's origin, and gives one minus q's.
  Doubles matrix[D + 1][D + 1];

  INLINE Mapping(const SolveJob& job, Group group) : p(job.src, group), q(job.dst, group) {
    UNROLL for (int a = 0; a < D; ++a) {
      if (job.relative) p.origin[a] = q.origin[a] = Doubles{};
    }
    UNROLL for (int i = 0; i < D; ++i) ratio[i] = q.denominators[i] / p.denominators[i];
    UNROLL for (int r = D; r >= 0; --r) {
      matrix[r][D] = r < D ? q.origin[r] : splat(1.0);
      UNROLL for (int c = 0; c < D; ++c) {
        Doubles sum{};
        UNROLL for (int i = 0; i < D; ++i) {
          sum += (r < D ? q.edges[r][i] * ratio[i] : ratio[i] - 1) * p.adj[i][c];
        }
        local[r][c] = sum / p.det;  // A true division makes equal shapes give exactly 1.
        matrix[r][c] = r < D ? local[r][c] + q.origin[r] * local[D][c] : local[r][c];
        matrix[r][D] -= matrix[r][c] * p.origin[c];
      }
    }
  }

  // The first loop undoes the two origins, which leaves in g the gradient of `local`. That matrix
  // is F M_p^-1, where F is M_q diag(ratio) above the row ratio - 1. So F gets g M_p^-T, and M_p
  // gets -local^T times the gradient of F. The ratio is t_q / t_p.
  INLINE void backward(const SolveJob& job, Group group) const {
    Doubles g[D + 1][D + 1], g_p_origin[D] = {}, g_q_origin[D];
    UNROLL for (int r = D; r >= 0; --r) {
      UNROLL for (int c = D; c >= 0; --c) { g[r][c] = group.read_real(job.grad, r, c); }
      if (r < D) g_q_origin[r] = g[r][D];
      UNROLL for (int c = 0; c < D; ++c) {
        g[r][c] -= g[r][D] * p.origin[c];
        g_p_origin[c] -= g[r][D] * matrix[r][c];
        if (r < D) g_q_origin[r] += g[r][c] * local[D][c];
        if (r < D) g[D][c] += g[r][c] * q.origin[r];
      }
    }
    Doubles g_p_edges[D][D] = {}, g_q_edges[D][D], g_p_denominators[D], g_q_denominators[D];
    const Doubles over_det = 1 / p.det;
    UNROLL for (int i = 0; i < D; ++i) {
      Doubles g_ratio{};
      UNROLL for (int r = 0; r <= D; ++r) {
        Doubles g_factor{};
        UNROLL for (int c = 0; c < D; ++c) g_factor += g[r][c] * p.adj[i][c] * over_det;
        UNROLL for (int c = 0; c < D; ++c) g_p_edges[c][i] -= local[r][c] * g_factor;
        if (r < D) g_q_edges[r][i] = g_factor * ratio[i];
        g_ratio += r < D ? g_factor * q.edges[r][i] : g_factor;
      }
      g_q_denominators[i] = g_ratio / p.denominators[i];
      g_p_denominators[i] = -g_q_denominators[i] * ratio[i];
    }
    const Ints64 valid = group.read_flags(job.valid);
    if (job.grad_src)
      p.write_gradient(job.grad_src, group, valid, g_p_origin, g_p_edges, g_p_denominators);
    if (job.grad_dst)
      q.write_gradient(job.grad_dst, group, valid, g_q_origin, g_q_edges, g_q_denominators);
  }
};

template <class T, int D>
void solve_all(const SolveJob& shared, Threads threads) {
  const int64_t items = (shared.src ? shared.src : shared.dst).size[0];
  for_each_group(shared, items, 30, threads, [](const SolveJob& job, Group group) {
    const Mapping<T, D> map(job, group);
    if (job.grad) return map.backward(job, group);
    Ints64 valid = ~Ints64{};
    if (job.valid) valid = map.p.is_valid(job.src, group) & map.q.is_valid(job.dst, group);
    group.finish(job.matrix, job.valid, map.matrix, valid);
  });
}

}  // namespace

template <InstructionSet>
void SolveJob::run(Threads threads) const {
  const Array& vertices = src ? src : dst;
  with_real_and_dimension(vertices.type, vertices.size[2], [&](auto real, auto d) {
    solve_all<decltype(real), d()>(*this, threads);
  });
}
template void SolveJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
