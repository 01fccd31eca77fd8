"""What users' files mean: states, coefficients, snapshots and configs."""
