"""Low-rank matrix recovery from linear measurements."""
