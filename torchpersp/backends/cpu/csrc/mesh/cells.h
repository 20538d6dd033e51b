// Which cell of a mesh holds a point, as in reference/transfer.py.
#pragma once

#include <vector>

#include "core/parallel.h"

namespace torchpersp {
namespace {

using CellNumber = std::int32_t;  // Cells are numbered row by row.
constexpr CellNumber kNoCell = -1;

// The corners of one cell: top left, top right, bottom right, bottom left.
struct CellCorners {
  double at[4][2];

  CellCorners(const Array& mesh, int64_t item, CellNumber cell) {
    const CellNumber columns = CellNumber(mesh.size[2] - 1), row = cell / columns;
    const int64_t first =
        item * mesh.stride[0] + row * mesh.stride[1] + cell % columns * mesh.stride[2];
    const int64_t steps[] = {0, mesh.stride[2], mesh.stride[2] + mesh.stride[1], mesh.stride[1]};
    for (int n = 0; n < 8; ++n)
      at[n / 2][n % 2] = real_at(mesh, first + steps[n / 2] + n % 2 * mesh.stride[3]);
  }

  bool is_finite() const {
    bool finite = true;
    for (int n = 0; n < 8; ++n) finite &= std::isfinite(at[n / 2][n % 2]);
    return finite;
  }
  double edge(int n, int a) const { return at[(n + 1) % 4][a] - at[n][a]; }
  double turn(int n) const {
    return edge(n, 0) * edge((n + 1) % 4, 1) - edge(n, 1) * edge((n + 1) % 4, 0);
  }

  // The winding: 1 or -1 by the way that a convex cell runs round, and 0 for any other cell.
  int sense() const {
    int sum = 0;
    for (int n = 0; n < 4; ++n) sum += (turn(n) > 0) - (turn(n) < 0);
    return sum / 4;
  }
};

// A convex cell, grown by a slack of a few roundings so that no point falls between two of them.
struct Region {
  CellCorners corners;
  CellNumber number;
  double sense, slack, low[2], high[2];

  Region(const CellCorners& corners, CellNumber number, double epsilon)
      : corners(corners), number(number), sense(corners.sense()) {
    double largest = 0;
    for (int a = 0; a < 2; ++a) {
      low[a] = high[a] = corners.at[0][a];
      for (const auto& x : corners.at) low[a] = min(x[a], low[a]), high[a] = max(x[a], high[a]);
      largest = max(max(high[a], -low[a]), largest);
    }
    slack = CELL_SLACK * epsilon * largest;
    for (int a = 0; a < 2; ++a) low[a] -= slack, high[a] += slack;
  }

  bool holds(double x, double y) const {
    bool inside = x >= low[0] && x <= high[0] && y >= low[1] && y <= high[1];
    for (int n = 0; inside && n < 4; ++n)
      inside = room(n, y) >= steepness(n) * (x - corners.at[n][0]);
    return inside;
  }

  // Writes its number to the pixels that it holds, in the rows [top, bottom) of an image.
  void draw(int64_t top, int64_t bottom, int64_t width, CellNumber* image) const {
    const double last = min(high[1], double(bottom - 1));
    for (double y = max(std::ceil(low[1]), double(top)); y <= last; ++y) {
      double left = max(low[0], 0.0), right = min(high[0], double(width - 1));
      for (int n = 0; n < 4; ++n) {
        const double bound = corners.at[n][0] + room(n, y) / steepness(n);
        if (steepness(n) > 0) right = min(bound, right);
        if (steepness(n) < 0) left = max(bound, left);
      }
      if (left > right) continue;
      CellNumber* row = image + int64_t(y) * width;
      for (int64_t x = int64_t(std::ceil(left)), end = int64_t(right); x <= end; ++x)
        row[x] = number;
    }
  }

 private:
  // A point is on the inner side of edge n if room >= steepness * its x from the edge's start.
  double steepness(int n) const { return sense * corners.edge(n, 1); }
  double room(int n, double y) const {
    const double length = std::abs(corners.edge(n, 0)) + std::abs(corners.edge(n, 1));
    return sense * corners.edge(n, 0) * (y - corners.at[n][1]) + slack * length;
  }
};

// A square grid of bins over some regions. Each bin lists the regions that may meet it.
class Bins {
 public:
  void build(const std::vector<Region>& regions) {
    // Without this limit, long slanted cells would each fill every bin.
    constexpr int64_t kMostPerRegion = 16;
    for (const Region& region : regions) {
      for (int a = 0; a < 2; ++a)
        low_[a] = min(region.low[a], low_[a]), high_[a] = max(region.high[a], high_[a]);
    }
    for (side_ = int64_t(std::sqrt(double(regions.size()))) + 1;; side_ = (side_ + 1) / 2) {
      int64_t total = 0;
      for (const Region& r : regions)
        total += (bin(r.high, 0) - bin(r.low, 0) + 1) * (bin(r.high, 1) - bin(r.low, 1) + 1);
      if (total <= kMostPerRegion * int64_t(regions.size())) break;
    }
    entries_.assign(side_ * side_, {});
    for (const Region& r : regions) {
      for (int64_t y = bin(r.low, 1); y <= bin(r.high, 1); ++y) {
        for (int64_t x = bin(r.low, 0); x <= bin(r.high, 0); ++x) {
          entries_.push_back(entries_[y * side_ + x]);
          entries_[y * side_ + x] = {&r, int64_t(entries_.size()) - 1};
        }
      }
    }
  }

  // The last of the regions that hold the point.
  CellNumber cell_of(const double (&point)[2]) const {
    Entry entry = entries_[bin(point, 1) * side_ + bin(point, 0)];
    while (entry.region && !entry.region->holds(point[0], point[1])) entry = entries_[entry.next];
    return entry.region ? entry.region->number : kNoCell;
  }

 private:
  struct Entry {
    const Region* region = nullptr;  // This is null at the end of a list.
    int64_t next = 0;
  };

  double low_[2] = {INFINITY, INFINITY}, high_[2] = {-INFINITY, -INFINITY};
  int64_t side_ = 1;
  std::vector<Entry> entries_;  // the head of each bin's list, and then the rest

  int64_t bin(const double (&point)[2], int a) const {
    const double place = (point[a] - low_[a]) / (high_[a] - low_[a]) * double(side_);
    return int64_t(clamp(place, 0.0, double(side_ - 1)));
  }
};

}  // namespace
}  // namespace torchpersp
