"""Sparse blind source separation."""
