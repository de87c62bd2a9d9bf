"""Powell's function, on which exact block coordinate descent cycles."""
