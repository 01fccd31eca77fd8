"""The driver: `solve`, its engines, its adjoint and the layer."""
