"""What equations are made of: the grid, noises, paths and initial data."""

from . import initial, spectra

__all__ = ["initial", "spectra"]
