"""Conics stay conics under perspective: figure 3 of Eberly's paper, drawn from their equations."""

from collections.abc import Sequence

import common
import pictures
import torch
from torch import Tensor

import torchpersp as tp

SQUARE = torch.tensor([[0, 0], [1, 0], [1, 1], [0, 1]], dtype=torch.float64)
QUAD = torch.tensor([[0, 0], [1.1, 0.15], [0.85, 0.7], [0.2, 1]], dtype=torch.float64)


def conic(a: float, c: float, e: float, f: float, centre: tuple[float, float]) -> Tensor:
    """a x^2 + c y^2 + e y + f = 0, moved to `centre`."""
    shift = [[1, 0, centre[0]], [0, 1, centre[1]], [0, 0, 1]]
    return tp.transform_quadrics(shift, [[a, 0, 0], [0, c, e / 2], [0, e / 2, f]])


def evaluate(conics: Tensor, points: Tensor) -> Tensor:
    homogeneous = torch.nn.functional.pad(points, (0, 1), value=1)
    return ((homogeneous @ conics) * homogeneous).sum(-1)


def main(argv: Sequence[str] | None = None) -> float:
    args = common.parse(common.parser_for(__doc__, "conics.png"), argv)
    named = {
        "circle": conic(1, 1, 0, -(0.15**2), (0.5, 0.5)),
        "ellipse": conic(1, 6, 0, -(0.25**2), (0.5, 0.15)),
        "parabola": conic(4, 0, -1, 0, (0.5, 0.75)),
        "hyperbola": conic(1, -1.5, 0, -(0.3**2), (0.5, 0.5)),
    }
    before = torch.stack(list(named.values()))
    after = tp.transform_quadrics(tp.square_to_quad(QUAD), before)

    figure, axes = pictures.panels(("In the square", None), ("In the quad", None))
    ticks = torch.linspace(0, 1, 200, dtype=torch.float64)
    for ax, shape, conics in zip(axes, (SQUARE, QUAD), (before, after)):
        points = tp.map_points(torch.cartesian_prod(ticks, ticks), SQUARE, shape)
        for n, values in enumerate(evaluate(conics, points)):
            ax.contour(
                *points.T.reshape(2, 200, 200).numpy(),
                values.view(200, 200).numpy(),
                [0],
                colors=f"C{n}",
            )
        tp.plot.vertices(shape, ax=ax, grid=8, color="grey")
        ax.set_aspect("equal")
        ax.set_axis_off()
    pictures.save(figure, args.out)

    circle = 0.5 + 0.15 * torch.stack([(7 * ticks).cos(), (7 * ticks).sin()], 1)
    miss = float(evaluate(after[0], tp.map_points(circle, SQUARE, QUAD)).abs().max())
    print(f"mapped points of the circle satisfy the mapped equation to {miss:.0e}")
    return miss


if __name__ == "__main__":
    common.run(main)
