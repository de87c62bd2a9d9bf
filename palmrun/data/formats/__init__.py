"""Array files, gene expression files and rasters."""
