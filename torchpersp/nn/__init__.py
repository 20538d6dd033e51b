"""Modules. None of them reads a value back from the device while it runs, unless asked to."""

from .augmentation import Augmented, RandomPerspective
from .draw import Draw
from .maps import CuboidToCube, CuboidToCuboid, QuadToQuad
from .rectification import Rectify
from .vertices import LearnableVertices

__all__ = [
    "Augmented",
    "CuboidToCube",
    "CuboidToCuboid",
    "Draw",
    "LearnableVertices",
    "QuadToQuad",
    "RandomPerspective",
    "Rectify",
]
