"""The fused CPU back end. The solver chooses it; nothing here is public."""
