"""torchpersp beside its peers. Run a module from the checkout: `python -m benchmarks.speed`."""
