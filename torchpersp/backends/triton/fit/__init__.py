"""Maps and poses by least squares."""
