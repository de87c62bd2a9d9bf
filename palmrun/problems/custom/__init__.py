"""A problem that is defined in a user's own module."""
