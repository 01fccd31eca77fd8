"""Experiments that use the public interface alone. Run them from the root of the repository."""
