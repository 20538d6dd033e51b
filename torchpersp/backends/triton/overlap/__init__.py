"""The overlap of quads, and of cuboids."""
