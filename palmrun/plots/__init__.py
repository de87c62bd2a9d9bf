"""Figures that several problems and the report share."""
