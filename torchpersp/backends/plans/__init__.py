"""Plans: what a function did for one signature, to be done again without deciding it again."""

from .cache import forget_plans, planned

__all__ = ["forget_plans", "planned"]
