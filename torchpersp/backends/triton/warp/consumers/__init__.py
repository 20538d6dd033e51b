"""The kernels that use warped values: they write, compare or paste them."""
