"""Draws images/conventions.png."""

from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchpersp as tp

figure = Figure(figsize=(10, 3.2), layout="constrained")
pixels, flat = figure.add_subplot(131), figure.add_subplot(132)
solid = figure.add_subplot(133, projection="3d")

pixels.imshow(torch.arange(15).view(3, 5) % 2, cmap="Greys", vmax=6)
pixels.plot(*torch.cartesian_prod(torch.arange(5), torch.arange(3)).T.numpy(), "k.")
pixels.set(title="outline((3, 5))", xlim=(-1, 5), ylim=(3, -1), xlabel="x", ylabel="y")
tp.plot.vertices(tp.outline((3, 5)), ax=pixels)

quad = [[1, 0.5], [4, 0], [5, 3], [0, 2.5]]
tp.plot.vertices(quad, ax=flat, grid=4).set(title="a quad", ylim=(3.5, -0.5), xlim=(-0.5, 5.5))
cuboid = tp.frustum_vertices([[-1, -1], [1, -1], [1, 1], [-1, 1]], 2, 3).tolist()
tp.plot.vertices(cuboid, ax=solid).set(title="a cuboid", xlabel="x", ylabel="y", zlabel="z")
solid.set(xticks=[], yticks=[], zticks=[])
for axis in (solid.xaxis, solid.yaxis, solid.zaxis):
    axis.labelpad = -12
flat.set_axis_off()
for ax, vertices in ((flat, quad), (solid, cuboid)):
    for number, vertex in enumerate(vertices):
        ax.text(*vertex, f" {number}", fontsize=13, color="C3")
figure.savefig(Path(__file__).parent / "images" / "conventions.png", dpi=90)
