"""Four operators (solve, invert, project, sample), each in up to three implementations.

The layers above call the functions of `operators`, and never a backend directly.
"""
