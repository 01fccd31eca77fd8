"""Accuracy on demand: from an error to a scheme and a step."""
