"""Learning and inverse problems, each with a picture."""
