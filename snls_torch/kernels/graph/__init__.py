"""The graph of a step, and the passes that rewrite it."""
