"""Writes api.md from the docstrings: `make format`."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe

DOCS = Path(__file__).parent
SECTIONS = {
    "Images and volumes": "warp warp_perspective rectify rectify_lines sample sampling_grid paste "
    "enclosing_canvas",
    "Meshes and lenses": "lattice warp_mesh map_mesh nn.LearnableMesh project_rays cast_rays",
    "Camera views": "camera_to_camera sweep cost_volume lift",
    "Matrices": "quad_to_quad square_to_quad quad_to_square cuboid_to_cuboid cube_to_cuboid "
    "cuboid_to_cube hypercuboid_to_hypercuboid hypercube_to_hypercuboid hypercuboid_to_hypercube "
    "resize_matrix invert eyepoint Eyepoint",
    "Points, lines and conics": "map_points transform_points transform_hyperplanes "
    "transform_quadrics",
    "Vertices": "outline is_valid order_quad natural_size keep_valid decode_vertices "
    "encode_vertices InvalidVerticesError as_given",
    "Overlap": "quad_iou quad_nms quad_area cuboid_iou cuboid_nms cuboid_volume corner_distance",
    "Boxes": "quad_from_box box_from_quad cuboid_from_box",
    "Estimation": "photometric_loss fit robust_fit RobustFit fit_cuboid align Alignment",
    "Alignment as a layer": "refine Refined correlate",
    "Cameras": "aspect_ratio plane_pose Pose plane_to_image",
    "Frusta": "camera_viewport frustum_vertices frustum_projection frustum_to_cube cube_to_frustum",
    "Modules": "nn.LearnableVertices nn.QuadToQuad nn.CuboidToCuboid nn.CuboidToCube nn.Rectify",
    "Augmentation": "nn.RandomPerspective nn.Draw nn.Augmented transforms.RandomPerspective",
    "Drawing and backends": "plot.vertices use_backend available_backends",
}


def call(name: str, function: Any) -> str:
    parts: list[str] = []
    for parameter in function.parameters:
        kind = parameter.kind.name
        if kind == "keyword_only" and "*" not in parts:
            parts.append("*")
        if kind.startswith("var_"):
            parts.append(("**" if kind == "var_keyword" else "*") + parameter.name)
        elif parameter.name != "self":
            parts.append(parameter.name + f"={parameter.default}" * (parameter.default is not None))
    return f"{name}({', '.join(parts)})"


def prose(thing: Any) -> str:
    """A docstring in Google's style, as Markdown."""
    text = inspect.cleandoc(thing.docstring.value) if thing.docstring else ""
    opening, *rest = re.split(r"^([A-Z]\w+):\n", text.replace("``", "`"), flags=re.MULTILINE)
    blocks = [opening.strip()]
    for title, body in zip(rest[::2], map(textwrap.dedent, rest[1::2])):
        if title == "Example":
            blocks.append(f"```pycon\n{body.strip()}\n```")
        elif title in ("Args", "Attributes"):
            items = re.sub(r"\n +", " ", body.strip())
            blocks.append(re.sub(r"^([^:\n]+):", r"- **`\1`**:", items, flags=re.MULTILINE))
        else:
            blocks.append(f"**{title}:** {' '.join(body.split())}")
    return "\n\n".join(blocks)


def entry(name: str, thing: Any) -> Iterator[str]:
    yield f"### {name}"
    members = thing.all_members if thing.is_class else {}
    function = members.get("__init__") if thing.is_class else thing
    if function is not None and name != "nn.Draw":  # which only `draw` makes
        lines = textwrap.wrap(call(f"tp.{name}", function), 90, subsequent_indent="    ")
        yield "\n".join(["```py", *lines, "```"])
    yield prose(thing)
    for own, member in members.items():
        if member.docstring and not own.startswith("_"):
            yield f"**`.{call(own, member) if member.is_function else own}`**: {prose(member)}"


def page() -> str:
    package = griffe.load("torchpersp", search_paths=[DOCS.parent], allow_inspection=False)
    blocks = [
        "<!-- Written by write_api.py from the docstrings. -->\n# API",
        "Every public name, as its docstring describes it. The examples assume `import torch` and "
        "`import torchpersp as tp`. The [conventions](conventions.md) hold throughout.",
    ]
    contents = ["| Subject | Names |", "|---|---|"]
    for title, names in SECTIONS.items():
        links = (f"[`{name}`](#{name.replace('.', '').lower()})" for name in names.split())
        contents.append(f"| {title} | {', '.join(links)} |")
    blocks.append("\n".join(contents))
    for title, names in SECTIONS.items():
        blocks.append(f"## {title}")
        for name in names.split():
            blocks += entry(name, package[name])
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    (DOCS / "api.md").write_text(page(), "utf-8")
