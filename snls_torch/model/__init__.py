"""What is solved: grid, equation, noises, paths, initial data and observables."""

from . import initial, spectra

__all__ = ["initial", "spectra"]
