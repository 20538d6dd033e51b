"""Vertices, matrices and points. Each function validates, broadcasts and calls an operator."""
