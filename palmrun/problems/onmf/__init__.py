"""Penalised orthogonal NMF."""
