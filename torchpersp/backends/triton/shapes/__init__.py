"""Vertices, matrices and points."""
