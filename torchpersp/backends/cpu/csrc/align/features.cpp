// Blurring grey images, or taking their local contrast.
#include "align/plane.h"

namespace torchpersp {

template <InstructionSet>
void FeaturesJob::run(Threads threads) const {
  const int64_t items = images.size[0], height = images.size[1], width = images.size[2];
  run_tasks(threads, items, 5 * items * height * width, [&](int64_t item) {
    Plane image(height, width), known(weights ? height : 0, width);
    image.read(images, item);
    if (weights) known.read(weights, item);
    if (sigma > 0) {
      WeightedBlur(image, sigma, weights ? &known : nullptr)(image, image);
    } else {
      LocalContrast contrast(image, weights ? &known : nullptr);
      contrast(image);
    }
    image.write(filtered, item);
  });
}
template void FeaturesJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
