"""Factorising a matrix in chunks, behind the interfaces that the in-memory methods use."""
