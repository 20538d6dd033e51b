"""Steps of learning a mesh or a lens, beside the same in plain torch."""

from collections.abc import Iterator
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

import torchpersp as tp

from .case import Case
from .harness import label, smooth_images
from .learning import step
from .plain_layers import mesh_warped


def _mesh_steps(shape: tuple[int, ...], cells: int) -> Iterator[Case]:
    image, wanted, size = smooth_images(shape), smooth_images(shape), shape[2:]
    lattice = tp.lattice(size, cells).repeat(shape[0], 1, 1, 1)
    mesh = (lattice + 0.4 * min(size) / cells * (torch.rand_like(lattice) - 0.5)).requires_grad_()
    theirs = step(lambda: F.mse_loss(mesh_warped(image, mesh), wanted), mesh)
    case = partial(Case, peer="plain torch", theirs=theirs, data=image, tolerance=2e-2)
    where = f"{label(shape)}, {cells}x{cells} cells"
    ours = step(lambda: tp.photometric_loss(image, wanted, mesh=mesh), mesh)
    yield case(f"`photometric_loss` of a mesh: {where}", ours=[ours])
    ours = step(lambda: F.mse_loss(tp.warp_mesh(image, mesh), wanted), mesh)
    yield case(f"`warp_mesh` from a mesh, and `mse_loss`: {where}", ours=[ours])

    # Plain torch has no warp onto a mesh, so it is timed from one, and only the losses are alike.
    ours = step(lambda: F.mse_loss(tp.warp_mesh(image, dst=mesh), wanted), mesh)
    name = f"`warp_mesh` onto a mesh, and `mse_loss`: {where}"
    yield case(name, ours=[ours], compared=lambda found: found[:1], tolerance=0.2)


def rows() -> Iterator[Case]:
    yield from _mesh_steps((4, 3, 512, 512), 12)
    yield from _mesh_steps((1, 3, 64, 64), 4)


def own_costs() -> Iterator[Case]:
    """The peers do the same warp with less: no lens, or a mesh that may fold."""
    shape = 4, 3, 512, 512
    image, wanted, size = smooth_images(shape), smooth_images(shape), shape[2:]
    case = partial(Case, data=image, compared=lambda found: found[:1])
    camera = torch.tensor([[400, 0, 255.5], [0, 400, 255.5], [0, 0, 1]])
    rays = tp.cast_rays(tp.lattice(size, 64), camera, torch.zeros(4))
    lens, quad = torch.zeros(5, requires_grad=True), tp.outline(size).requires_grad_()

    def through_lens() -> Tensor:
        return F.mse_loss(tp.warp_mesh(image, tp.project_rays(rays, camera, lens)), wanted)

    yield case(
        f"A step through a lens, as a mesh of 8 px: {label(shape)}",
        "our step with a quad",
        ours=[step(through_lens, lens)],
        theirs=step(lambda: F.mse_loss(tp.rectify(image, quad, size), wanted), quad),
    )
    module = tp.nn.LearnableMesh(tp.lattice(size, 12).repeat(4, 1, 1, 1))
    for state, push in ("no cell tight", 0), ("one cell tight", 0.3):
        module.params.data[0, 5, 5, 0] = push
        mesh = module().detach().requires_grad_()
        yield case(
            f"`photometric_loss` of `nn.LearnableMesh`, {state}: {label(shape)}, 12x12 cells",
            "a bare mesh",
            ours=[step(lambda: tp.photometric_loss(image, wanted, mesh=module()), module.params)],
            theirs=step(partial(tp.photometric_loss, image, wanted, mesh=mesh), mesh),
        )
