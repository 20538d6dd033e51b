"""Reading images through a map."""
