// Moves tiles between the caller's arrays, of any type and layout, and blocks of reals.
#include "warp/tile.h"

namespace torchpersp {
namespace {

// Writes bytes in the usual layouts, faster than the compiler's loops. Returns false for other
// layouts.
[[maybe_unused]] bool try_bytes(const Window w, const float* block) {
  constexpr int kCount = kLanes<float>;
  const bool planar = w.stride == 1 && w.width % (4 * kCount) == 0;
  const bool packed =
      w.channel_stride == 1 && w.stride == w.channels && w.channels >= 3 && w.width % kCount == 0;
  if (!kStoresBytes || w.type != Type::u8 || !(planar || packed)) return false;
  for (int y = 0; y < w.rows; ++y) {
    Byte* row = reinterpret_cast<Byte*>(w.corner) + y * w.row_stride;
    const Floats* from = reinterpret_cast<const Floats*>(block + y * w.pitch);
    for (int c = 0; planar && c < w.channels; ++c) {
      for (int x = 0; x < w.width; x += 4 * kCount)
        store_bytes(row + c * w.channel_stride + x, from + c * kPackets + x / kCount);
    }
    for (int x = 0; packed && x < w.width; x += kCount, ++from) {
      w.channels == 3 ? store_pixels_as_bytes<3>(row + 3 * x, from, kPackets)
                      : store_pixels_as_bytes<4>(row + 4 * x, from, kPackets);
    }
  }
  return true;
}

}  // namespace

// Knowing the greatest width lets the compiler unroll a whole row.

template <InstructionSet, class R>
void Window::read(R* block) const {
  with_pixel_type<R>(type, [*this, block](auto pixel) {
    const auto* first = reinterpret_cast<const decltype(pixel)*>(corner);
    read_row<Block<R>::kPitch>(first, channels, channel_stride, stride, min(width, kTileWidth),
                               block, {rows, row_stride, pitch});
  });
}

template <InstructionSet, class R>
void Window::write(const R* block) const {
  if constexpr (std::is_same_v<R, float>) {
    if (try_bytes(*this, block)) return;
  }
  with_pixel_type<R>(type, [*this, block](auto pixel) {
    auto* first = reinterpret_cast<decltype(pixel)*>(corner);
    write_row<Block<R>::kPitch>(first, channels, channel_stride, stride, min(width, kTileWidth),
                                block, {rows, row_stride, pitch});
  });
}

template void Window::read<kThisSet>(ThisReal*) const;
template void Window::write<kThisSet>(const ThisReal*) const;

}  // namespace torchpersp
