"""A point that two sets share."""
