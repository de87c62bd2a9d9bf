"""Matrices that are read in chunks, and the Dask schedulers that work on those chunks."""
