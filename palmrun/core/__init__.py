"""The block-coordinate engine. It needs NumPy and SciPy only."""
