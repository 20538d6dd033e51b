"""Maps and cameras from measurements: pairs of points, corners, or images."""
