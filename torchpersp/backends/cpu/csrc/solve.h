// Vertices to matrices, and matrices to their inverses. Each lane is one item, in double.
// reference/solve.py has the mathematics; the names here are the same.
#pragma once

#include "parallel.h"

namespace torchpersp {
namespace {

constexpr int kItems = kLanes<double>;

// The items in the lanes of one vector: kItems of them, or with step 0, one in every lane.
struct Group {
  int64_t first, step;

  template <class T>
  INLINE Doubles read(const Array& array, int row, int column) const {
    const T* entry = array.item<T>(first) + row * array.stride[1] + column * array.stride[2];
    typedef T Narrow __attribute__((vector_size(kItems * sizeof(T))));
    Narrow values{};
    UNROLL for (int l = 0; l < kItems; ++l) values[l] = entry[l * step * array.stride[0]];
    return __builtin_convertvector(values, Doubles);
  }
  template <class T>
  INLINE void write(const Array& array, int row, int column, Doubles values) const {
    T* entry = array.item<T>(first) + row * array.stride[1] + column;
    const int64_t stride = step * array.stride[0];
    typedef T Narrow __attribute__((vector_size(kItems * sizeof(T))));
    const Narrow narrow = __builtin_convertvector(values, Narrow);
    UNROLL for (int l = 0; l < kItems; ++l) entry[l * stride] = narrow[l];
  }
  template <class T, int N>
  INLINE void write_matrix(const Array& array, const Doubles (&m)[N][N], Ints64 valid) const {
    UNROLL for (int e = 0; e < N * N; ++e) {
      const int r = e / N, c = e % N;
      write<T>(array, r, c, valid ? m[r][c] : splat(double(r == c)));
    }
  }
  // Stores the matrices, with the identity for invalid ones.
  template <int N>
  INLINE void finish(const Array& array, const Array& flags, const Doubles (&m)[N][N],
                     Ints64 valid) const {
    if (array.type == Type::f64) write_matrix<double>(array, m, valid);
    if (array.type == Type::f32) write_matrix<float>(array, m, valid);
    for (int l = 0; flags && l < kItems; ++l)
      *flags.item<std::uint8_t>(first + l * step) = valid[l] & 1;
  }
};

// The job is copied, so that the compiler knows that writing a result does not change it.
template <class Job, class Run>
void for_each_group(const Job& shared, int64_t items, Threads threads, Run run) {
  constexpr int64_t kPerTask = 256;
  run_tasks(threads, ceil_div(items, kPerTask), items * 30, [&](int64_t task) {
    const Job job = shared;
    const int64_t end = min(items, (task + 1) * kPerTask);
    for (int64_t k = task * kPerTask; k < end;) {
      const bool full = k + kItems <= end;
      run(job, Group{k, full});
      k += full ? kItems : 1;
    }
  });
}

template <int N>
INLINE Doubles determinant(const Doubles (&m)[N][N]);

template <int N>
INLINE Doubles cofactor(const Doubles (&m)[N][N], int row, int column) {
  Doubles rest[N - 1][N - 1];
  UNROLL for (int r = 0; r < N - 1; ++r) {
    UNROLL for (int c = 0; c < N - 1; ++c) rest[r][c] = m[r + (r >= row)][c + (c >= column)];
  }
  return (row + column) % 2 ? -determinant(rest) : determinant(rest);
}

template <int N>
INLINE Doubles determinant(const Doubles (&m)[N][N]) {
  if constexpr (N == 1) {
    return m[0][0];
  } else {
    Doubles sum = m[0][0] * cofactor(m, 0, 0);
    UNROLL for (int c = 1; c < N; ++c) sum += m[0][c] * cofactor(m, 0, c);
    return sum;
  }
}

template <int N>
INLINE void adjugate(const Doubles (&m)[N][N], Doubles (&out)[N][N]) {
  UNROLL for (int e = 0; e < N * N; ++e) out[e / N][e % N] = cofactor(m, e % N, e / N);
}

// Whether eight vertices lie within 1e-3 of their diameter of a projective cuboid, and the map
// with these weights, which trusts five of them, misses the others by at most 5e-3 of it.
template <class T>
Ints64 is_projective(const Array& vertices, Group group, const Doubles* weights) {
  constexpr int kVertexOfCorner[8] = {0, 1, 3, 2, 4, 5, 7, 6}, kTwists[4] = {3, 5, 6, 7};
  auto sign = [](int term, int corner) { return __builtin_parity(term & corner) ? -1.0 : 1.0; };
  Doubles v[8][3], terms[8][3] = {}, diameter2{};
  for (int k = 0; k < 8; ++k) {
    for (int a = 0; a < 3; ++a) {
      v[k][a] = group.read<T>(vertices, kVertexOfCorner[k], a) - group.read<T>(vertices, 0, a);
      for (int term = 1; term < 8; ++term) terms[term][a] += sign(term, k) / 8 * v[k][a];
    }
    for (int j = 0; j < k; ++j) {
      Doubles distance2{};
      for (int a = 0; a < 3; ++a) distance2 += (v[k][a] - v[j][a]) * (v[k][a] - v[j][a]);
      diameter2 = max(distance2, diameter2);
    }
  }
  Doubles normal[3][3] = {}, inverse[3][3], right[3] = {}, tilt[3] = {};
  for (int twist : kTwists) {
    for (int i = 0; i < 3; ++i) {
      for (int a = 0; a < 3; ++a) {
        const Doubles column = terms[twist ^ (1 << i)][a] / diameter2;
        right[i] -= column * terms[twist][a];
        for (int j = 0; j < 3; ++j) normal[i][j] += column * terms[twist ^ (1 << j)][a];
      }
    }
  }
  adjugate(normal, inverse);
  for (int e = 0; e < 9; ++e) tilt[e / 3] += inverse[e / 3][e % 3] * right[e % 3];
  for (Doubles& t : tilt) t /= determinant(normal);
  Ints64 close = ~Ints64{};
  for (int i = 0; i < 3; ++i) {
    const int j = (i + 1) % 3;
    Doubles miss2{};
    for (int a = 0; a < 3; ++a) {
      const Doubles top = weights[i] * v[1 << i][a] + weights[j] * v[1 << j][a];
      const Doubles miss = top / (weights[i] + weights[j] - 1) - v[1 << i | 1 << j][a];
      miss2 += miss * miss;
    }
    close &= miss2 <= 25e-6 * diameter2;
  }
  for (int k = 0; k < 8; ++k) {
    Doubles weight = splat(1.0), miss2{};
    for (int i = 0; i < 3; ++i) weight += sign(1 << i, k) * tilt[i];
    for (int a = 0; a < 3; ++a) {
      Doubles miss{};
      for (int twist : kTwists) {
        miss += sign(twist, k) * terms[twist][a];
        for (int i = 0; i < 3; ++i) miss += sign(twist, k) * tilt[i] * terms[twist ^ (1 << i)][a];
      }
      miss2 += miss * miss;
    }
    close &= (weight > 0) & (miss2 <= 1e-6 * diameter2 * weight * weight);
  }
  return close;
}

// One shape in the paper's terms (eq. 48).
template <class T, int D>
struct Frame {
  Doubles origin[D], edges[D][D];  // the edges from the origin are the columns
  Doubles adj[D][D], det;
  Doubles diagonal[D], excess;  // det times the paper's a, and det times (sum(a) - 1)
  Doubles weights[D];           // the paper's t at the origin's neighbours

  // The row of neighbour i, or for i = D of the opposite corner, among `count` vertices.
  static INLINE int row(int64_t count, int i) {
    if (D == 2) return i == 0 ? 1 : i == 1 ? 3 : 2;
    return count == 8 ? (i == 0 ? 1 : i == 1 ? 3 : i == 2 ? 4 : 6) : i + 1;
  }

  INLINE Frame(const Array& vertices, Group group) {
    Doubles opposite[D];
    UNROLL for (int a = 0; a < D; ++a) {
      origin[a] = vertices ? group.read<T>(vertices, 0, a) : Doubles{};
      UNROLL for (int i = 0; i <= D; ++i) {
        (i < D ? edges[a][i] : opposite[a]) =
            vertices ? group.read<T>(vertices, row(vertices.size[1], i), a) - origin[a]
                     : splat(double(i == a || i == D));
      }
    }
    adjugate(edges, adj);
    det = determinant(edges);
    excess = -det;
    UNROLL for (int i = 0; i < D; ++i) {
      diagonal[i] = Doubles{};
      UNROLL for (int a = 0; a < D; ++a) diagonal[i] += adj[i][a] * opposite[a];
      excess += diagonal[i];
    }
    UNROLL for (int i = 0; i < D; ++i) weights[i] = double(D - 1) * diagonal[i] / excess;
  }

  INLINE Ints64 is_valid(const Array& vertices, Group group) const {
    Doubles least = splat(1.0), most = splat(1.0), terms{};
    UNROLL for (int i = 0; i < D; ++i) {
      least += min(Doubles{}, weights[i] - 1);
      most += max(Doubles{}, weights[i] - 1);
      UNROLL for (int a = 0; a < D; ++a) terms += abs(adj[i][a] * edges[a][i]);
    }
    const Ints64 convex = least * abs(det) > 4.0 / D * kEpsilon<T> * terms * most;
    if (D == 3 && vertices.size[1] == 8) return convex & is_projective<T>(vertices, group, weights);
    return convex;
  }

  // Finishes the chain rule, from gradients of the origin, the edges and the weights.
  INLINE void write_gradient(const Array& out, Group group, Ints64 valid, Doubles (&g_origin)[D],
                             Doubles (&g_edges)[D][D], Doubles (&g_weights)[D]) const {
    const Doubles over_excess = 1 / excess, over_det = 1 / det;
    Doubles common{};
    UNROLL for (int i = 0; i < D; ++i) common += g_weights[i] * weights[i];
    UNROLL for (int a = 0; a < D; ++a) {
      Doubles g_opposite{};
      UNROLL for (int i = 0; i < D; ++i) {
        g_opposite += adj[i][a] * (double(D - 1) * g_weights[i] - common) * over_excess;
      }
      UNROLL for (int i = 0; i <= D; ++i) {
        const Doubles g = i < D ? g_edges[a][i] - g_opposite * diagonal[i] * over_det : g_opposite;
        group.write<T>(out, row(out.size[1], i), a, zero_unless(valid, g));
        g_origin[a] -= g;
      }
      group.write<T>(out, 0, a, zero_unless(valid, g_origin[a]));
      if (D == 3 && out.size[1] == 8) {
        for (int implied : {2, 5, 7}) group.write<T>(out, implied, a, Doubles{});
      }
    }
  }
};

// The map between two frames (eq. 12).
template <class T, int D>
struct Mapping {
  Frame<T, D> p, q;
  Doubles ratio[D];
  Doubles local[D + 1][D];  // acts on a point minus p's origin, and gives one minus q's
  Doubles matrix[D + 1][D + 1];

  INLINE Mapping(const SolveJob& job, Group group) : p(job.src, group), q(job.dst, group) {
    UNROLL for (int i = 0; i < D; ++i) ratio[i] = q.weights[i] / p.weights[i];
    UNROLL for (int r = D; r >= 0; --r) {
      matrix[r][D] = r < D ? q.origin[r] : splat(1.0);
      UNROLL for (int c = 0; c < D; ++c) {
        Doubles sum{};
        UNROLL for (int i = 0; i < D; ++i) {
          sum += (r < D ? q.edges[r][i] * ratio[i] : ratio[i] - 1) * p.adj[i][c];
        }
        local[r][c] = sum / p.det;  // a true division, so that equal shapes give exactly 1
        matrix[r][c] = r < D ? local[r][c] + q.origin[r] * local[D][c] : local[r][c];
        matrix[r][D] -= matrix[r][c] * p.origin[c];
      }
    }
  }

  INLINE void backward(const SolveJob& job, Group group) const {
    Doubles g[D + 1][D + 1], g_p_origin[D] = {}, g_q_origin[D];
    UNROLL for (int r = D; r >= 0; --r) {
      UNROLL for (int c = D; c >= 0; --c) {
        g[r][c] = job.grad.type == Type::f64 ? group.read<double>(job.grad, r, c)
                                             : group.read<float>(job.grad, r, c);
      }
      if (r < D) g_q_origin[r] = g[r][D];
      UNROLL for (int c = 0; c < D; ++c) {
        g[r][c] -= g[r][D] * p.origin[c];
        g_p_origin[c] -= g[r][D] * matrix[r][c];
        if (r < D) g_q_origin[r] += g[r][c] * local[D][c];
        if (r < D) g[D][c] += g[r][c] * q.origin[r];
      }
    }
    Doubles g_p_edges[D][D] = {}, g_q_edges[D][D], g_p_weights[D], g_q_weights[D];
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
      g_q_weights[i] = g_ratio / p.weights[i];
      g_p_weights[i] = -g_q_weights[i] * ratio[i];
    }
    Ints64 valid{};
    for (int l = 0; l < kItems; ++l) {
      valid[l] = -int(is_set(job.valid, group.first + l * group.step));
    }
    if (job.grad_src)
      p.write_gradient(job.grad_src, group, valid, g_p_origin, g_p_edges, g_p_weights);
    if (job.grad_dst)
      q.write_gradient(job.grad_dst, group, valid, g_q_origin, g_q_edges, g_q_weights);
  }
};

template <class T, int D>
void solve_all(const SolveJob& shared, Threads threads) {
  const int64_t items = (shared.src ? shared.src : shared.dst).size[0];
  for_each_group(shared, items, threads, [](const SolveJob& job, Group group) {
    const Mapping<T, D> map(job, group);
    if (job.grad) return map.backward(job, group);
    Ints64 valid = ~Ints64{};
    if (job.valid) valid = map.p.is_valid(job.src, group) & map.q.is_valid(job.dst, group);
    group.finish(job.matrix, job.valid, map.matrix, valid);
  });
}

template <class T, int N>
void invert_all(const InvertJob& shared, Threads threads) {
  for_each_group(shared, shared.matrix.size[0], threads, [](const InvertJob& job, Group group) {
    Doubles m[N][N], inverse[N][N], scale{}, terms{};
    for (int e = 0; e < N * N; ++e) {
      m[e / N][e % N] = group.read<T>(job.matrix, e / N, e % N);
      scale = max(abs(m[e / N][e % N]), scale);
    }
    // The nearest power of two below: it rounds nothing, and keeps the products in range.
    scale = Doubles(Ints64(scale) & Ints64(splat(kInfinity<double>)));
    for (int e = 0; e < N * N; ++e) m[e / N][e % N] /= scale;
    adjugate(m, inverse);
    const Doubles det = determinant(m);
    for (int c = 0; c < N; ++c) terms += abs(m[N - 1][c] * inverse[c][N - 1]);
    Ints64 valid = abs(det) > kEpsilon<double> * terms;
    for (int e = 0; e < N * N; ++e) {
      Doubles& entry = inverse[e / N][e % N];
      entry = entry / det / scale;
      valid &= abs(entry) <= double(std::numeric_limits<T>::max());
    }
    group.finish(job.inverse, job.valid, inverse, job.valid ? valid : ~Ints64{});
  });
}

}  // namespace
}  // namespace torchpersp
