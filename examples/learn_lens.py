"""Learn a lens's distortion from one photograph of a known picture, and undo it."""

from collections.abc import Sequence

import common
import pictures
import scenes
import torch
import torch.nn.functional as F
from torch import Tensor

import torchpersp as tp

SIZE, CELL = (480, 640), 8
CAMERA = torch.tensor([[420, 0, 319.5], [0, 420, 239.5], [0, 0, 1]])
TRUE_LENS = torch.tensor([-0.3, 0.08, 0, 0])
PLACE = torch.tensor([[20.0, 35], [640, -5], [625, 490], [5, 430]])  # as a pinhole would see it


def through_lens(pixels: Tensor, lens: Tensor) -> Tensor:
    """Where the camera sees what a pinhole would see at those pixels."""
    return tp.project_rays(tp.cast_rays(pixels, CAMERA, torch.zeros(4)), CAMERA, lens)


def photograph_of(picture: Tensor) -> Tensor:
    rays = tp.cast_rays(tp.lattice(SIZE, SIZE), CAMERA, TRUE_LENS)
    pinhole = tp.project_rays(rays, CAMERA, torch.zeros(4))
    mesh = tp.map_points(pinhole, PLACE, tp.outline(picture.shape[1:]))
    return tp.warp_mesh(picture, mesh, size=SIZE, fill=0.3, antialias=True) + 0.01 * torch.randn(
        3, *SIZE
    )


def learn(photo: Tensor, picture: Tensor, guess: Tensor) -> Tensor:
    """Its two radial coefficients. The picture's corners learn with them, from coarse to fine."""
    corners, radial = tp.nn.LearnableVertices(guess), torch.zeros(2, requires_grad=True)
    size = picture.shape[1:]
    lattice, frame = tp.lattice(size, [side // CELL for side in size]), tp.outline(size)
    for shrink in 16, 4, 1:
        image, target = (pictures.thumbnail(x, max(x.shape) // shrink) for x in (photo, picture))
        to_small = tp.resize_matrix(SIZE, image.shape[1:])
        optimiser = torch.optim.LBFGS(
            [radial, corners.params], max_iter=40, line_search_fn="strong_wolfe"
        )

        def loss(
            image: Tensor = image, target: Tensor = target, to_small: Tensor = to_small
        ) -> Tensor:
            radial.grad = corners.params.grad = None
            mesh = through_lens(tp.map_points(lattice, frame, corners()), F.pad(radial, (0, 2)))
            value = tp.photometric_loss(image, target, mesh=tp.transform_points(to_small, mesh))
            value.backward()
            return value

        optimiser.step(loss)
    return F.pad(radial.detach(), (0, 2))


def main(argv: Sequence[str] | None = None) -> Tensor:
    args = common.parse(common.parser_for(__doc__, "learn_lens.png"), argv)
    torch.manual_seed(0)
    picture = scenes.photograph("coffee")
    photo = photograph_of(picture)

    lens = learn(photo, picture, through_lens(PLACE, TRUE_LENS) + 4 * torch.randn(4, 2))
    print(f"k1 and k2 are {lens[0]:.4f} and {lens[1]:.4f}, and truly {TRUE_LENS[:2].numpy()}")
    mesh = through_lens(tp.lattice(SIZE, [side // CELL for side in SIZE]), lens)

    figure, axes = pictures.panels(
        ("The photograph, and the learned lens", photo), ("Undistorted", tp.warp_mesh(photo, mesh))
    )
    tp.plot.vertices(mesh[::10, ::10], ax=axes[0], color="yellow", linewidth=0.6)
    pictures.save(figure, args.out)
    return lens


if __name__ == "__main__":
    common.run(main)
