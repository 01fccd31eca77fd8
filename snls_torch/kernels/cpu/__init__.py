"""The CPU target: machine code through llvmlite."""
