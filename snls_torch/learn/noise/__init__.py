"""Learning the covariance of the noise from snapshots."""
