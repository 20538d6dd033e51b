"""Numbers, vectors and small matrices, for every kernel."""
