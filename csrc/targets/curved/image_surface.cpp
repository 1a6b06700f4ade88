#include "targets/curved/surface.h"
#include "targets/image/image.h"

namespace sdot {
namespace {

class ImageSurface final : public Surface {
 public:
  explicit ImageSurface(const Image& image) : image_(image), grid_(image.grid()) {
    is_image = true;
  }

  int sheets() const override { return 1; }

  Sheet sheet(int) const override {
    return {0,
            {},
            {{{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}},
            image_.per_pixel(),
            image_.to_grid({}),
            {image_.axis(0).patches(), image_.axis(1).patches()}};
  }

  Polygon outline(const Sheet&) const override {
    Polygon corners;
    reach_of(image_.box(), {}, corners);
    return corners;
  }

  BilinearPatch patch(const Sheet&, int column, int row) const override {
    const double* const upper = &grid_.sums[grid_.row_of(row, 0) + column];
    const double a = upper[1] - upper[0];
    if (!grid_.axes[0].linear) return {a, 0, 0, 0, {upper[0], 0}};
    const double* const lower = upper + grid_.stride;
    const double b = upper[2] - upper[1], c = lower[1] - lower[0], d = lower[2] - lower[1];
    const double before = upper[0] + a / 2;
    return {a, b - a, c - a, (d - c) - (b - a), {before, lower[0] + c / 2 - before}};
  }

  void add_gradient(const Sheet&, int column, int row, const PotentialMoments& moments,
                    double* gradient) const override {
    const Axis &across = image_.axis(0), &down = image_.axis(1);
    const auto [all, right, lower, both] = moments.potential;
    const double by_corner[] = {all - right - lower + both, right - both, lower - both, both};
    for (int c = 0; c < 4; ++c)
      gradient[std::size_t(down.pixel_of(row + c / 2 * down.linear)) * across.pixels +
               across.pixel_of(column + c % 2 * across.linear)] +=
          by_corner[c] / image_.pixel_sum();
  }

 private:
  const Image& image_;
  const Grid& grid_;
};

}  // namespace

std::unique_ptr<Surface> surface_of_image(const AnyTarget& target) {
  const auto* image = dynamic_cast<const Image*>(&target);
  return image && !image->box().wraps() ? std::make_unique<ImageSurface>(*image) : nullptr;
}

}  // namespace sdot
