"""Experiments, which solve through the public interface. Run them from the root of the repository."""
