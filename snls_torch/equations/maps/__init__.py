"""The discretisation maps: multipliers computed once, then pure tensor functions."""
