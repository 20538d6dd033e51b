"""The kernels that use warped values: they write, compare or paste them, or reduce over views."""
