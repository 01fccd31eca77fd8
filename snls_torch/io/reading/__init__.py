"""Readers of users' files: states, coefficients, snapshots and configs."""
