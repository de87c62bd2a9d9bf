"""Readers, writers and the named data sets."""
