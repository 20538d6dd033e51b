"""Finding points in the cells of a mesh."""
