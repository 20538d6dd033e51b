"""What every layer and every backend shares: constants, small algebra, and the state of torch."""
