"""The overlap of quads."""
