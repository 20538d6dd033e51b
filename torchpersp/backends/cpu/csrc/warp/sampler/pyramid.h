// The coarser copies of the images that a job reads when it antialiases.
//
// Each level has addresses for all of its pixels. Only those near what is read are computed, and
// the system gives no memory to pages that are never touched.
#pragma once

#include "api.h"

namespace torchpersp {

template <InstructionSet>
class Pyramid {
 public:
  Levels levels;

  // `out` has the shape of the job's output. With `only_shapes`, the levels get no pixels.
  Pyramid(const SampleJob& job, const Array& out, Threads threads, bool only_shapes);
  Pyramid(const Pyramid&) = delete;
  ~Pyramid();

  // Adds to the gradient of a level what reaches it from that of the next. Both are of reals.
  static void spread(const Array& coarse, const Array& fine, Threads threads);

 private:
  char* memory_ = nullptr;
};

}  // namespace torchpersp
