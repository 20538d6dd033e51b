"""Modules. None of them reads a value back from the device while it runs, unless asked to."""

from .augmentation import Augmented, RandomPerspective
from .draw import Draw
from .maps import CuboidToCube, CuboidToCuboid, QuadToQuad
from .mesh import LearnableMesh
from .rectification import Rectify
from .vertices import LearnableVertices

__all__ = [
    "Augmented",
    "CuboidToCube",
    "CuboidToCuboid",
    "Draw",
    "LearnableMesh",
    "LearnableVertices",
    "QuadToQuad",
    "RandomPerspective",
    "Rectify",
]
