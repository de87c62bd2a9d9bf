"""Finding a point in the intersection of two sets."""
