"""Recording torch code as a graph."""
