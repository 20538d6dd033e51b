"""Drawing vertices. This needs matplotlib, which the "plot" extra installs."""

from typing import TYPE_CHECKING, Any

import torch

from .arguments.conversion import (
    TensorLike,
    as_geometry,
    check_meshes,
    check_vertices,
    unit_vertices,
)
from .geometry.points import map_points
from .geometry.vertices import is_valid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["vertices"]


def _segments(d: int, cells: int) -> torch.Tensor:
    """``(N, 2, d)``: the lines that cut the surface of the unit cube into cells."""
    ticks = torch.linspace(0, 1, cells + 1, dtype=torch.float64)
    feet = torch.cartesian_prod(*[ticks] * (d - 1)).view(-1, d - 1)
    if d == 3:
        feet = feet[((feet == 0) | (feet == 1)).any(1)]
    ends = torch.stack([torch.nn.functional.pad(feet, (1, 0), value=end) for end in (0, 1)], 1)
    return torch.cat([ends.roll(axis, -1) for axis in range(d)])


def _joined(segments: torch.Tensor) -> Any:
    """One line for matplotlib, broken by NaN: a row of coordinates for each axis."""
    return torch.nn.functional.pad(segments, (0, 0, 0, 1), value=torch.nan).flatten(0, 1).T.numpy()


def vertices(
    vertices: TensorLike,
    *,
    ax: "Axes | None" = None,
    grid: int = 0,
    mesh: bool = False,
    **style: Any,
) -> "Axes":
    """Draw quads, cuboids or meshes, with a dot on the first vertex of each.

    An invalid shape is drawn too, without a grid, so that you can see what is wrong with it.

    Args:
        vertices: ``(..., 4, 2)`` or ``(..., 8, 3)``, or ``(..., rows + 1, columns + 1, 2)``; on any
            device.
        ax: where to draw; 3-D axes for cuboids. By default the current axes, or new 3-D ones.
        grid: also draw the perspective grid, with this many cells along each side; not
            for meshes.
        mesh: they are meshes. That need only be said of one with three columns of cells, whose
            rows look like quads.
        style: for matplotlib's ``plot``, such as `color` and `label`.

    Returns:
        The axes.
    """
    (shapes,) = as_geometry(vertices=vertices)
    mesh = mesh or (shapes.ndim > 2 and shapes.shape[-1] == 2 and shapes.shape[-2] != 4)
    if mesh:
        check_meshes(vertices=shapes)
    elif check_vertices("vertices", shapes) > 3 or shapes.shape[-2:] == (5, 3):
        raise ValueError(f"only quads, cuboids and meshes can be drawn, not {tuple(shapes.shape)}")
    d = shapes.shape[-1]
    if grid < 0:
        raise ValueError(f"grid is a number of cells, and cannot be {grid}")
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError('tp.plot needs matplotlib; install torchpersp\'s "plot" extra') from error
    if ax is None:
        ax = plt.gca() if d == 2 else plt.figure().add_subplot(projection="3d")
    if (ax.name == "3d") != (d == 3):
        raise ValueError('quads need 2-D axes, and cuboids need axes made with projection="3d"')

    shapes = shapes.detach().cpu().double()
    if mesh:
        across, down = shapes.unfold(-2, 2, 1).mT, shapes.unfold(-3, 2, 1).mT
        (line,) = ax.plot(
            *_joined(torch.cat([t.reshape(-1, 2, 2) for t in (across, down)])), **style
        )
        ax.plot(*shapes[..., 0, 0, :].reshape(-1, 2).T.numpy(), "o", color=line.get_color())
        return ax
    shapes = shapes.reshape(-1, 2**d, d)
    unit = unit_vertices(2**d, d, shapes)
    edges = (torch.cdist(unit, unit, p=1) == 1).triu().nonzero()
    (line,) = ax.plot(*_joined(shapes[:, edges].flatten(0, 1)), **style)
    ax.plot(*shapes[:, 0].T.numpy(), "o", color=line.get_color())
    if grid:
        ends = map_points(_segments(d, grid).flatten(0, 1), unit, shapes[is_valid(shapes)])
        ax.plot(*_joined(ends.view(-1, 2, d)), color=line.get_color(), linewidth=0.5, alpha=0.6)
    return ax
