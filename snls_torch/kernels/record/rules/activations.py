"""The activation functions of networks. At 0, each has the slope that torch gives it."""

import math

import torch

from ...graph.values import Value, select
from .. import elementary
from ..table import NAMESPACES, elementwise
from ..tensor import Traced, pointwise
from .comparisons import of_reals

_NAMESPACES = (*NAMESPACES, torch.nn.functional)


@elementwise("relu", within=_NAMESPACES)
def relu(input: Traced) -> Traced:
    return of_reals(lambda x: select(x <= 0, 0, x), input)


@elementwise("leaky_relu", within=_NAMESPACES)
def leaky_relu(input: Traced, negative_slope: float = 0.01) -> Traced:
    return of_reals(lambda x, slope: select(x > 0, x, slope * x), input, negative_slope)


@elementwise("elu", within=_NAMESPACES)
def elu(input: Traced, alpha: float = 1.0) -> Traced:
    def formula(x: Value, alpha: Value) -> Value:
        return select(x > 0, x, alpha * elementary.real("expm1", select(x > 0, 0, x)))

    return of_reals(formula, input, alpha)


@elementwise("softplus", within=_NAMESPACES)
def softplus(input: Traced, beta: float = 1.0, threshold: float = 20.0) -> Traced:
    def formula(x: Value, beta: Value, threshold: Value) -> Value:
        is_linear = beta * x > threshold
        growth = elementary.real("exp", select(is_linear, 0, beta * x))
        return select(is_linear, x, elementary.real("log1p", growth) / beta)

    return of_reals(formula, input, beta, threshold, singular=True)


@elementwise("silu", within=_NAMESPACES)
def silu(input: Traced) -> Traced:
    return pointwise(lambda z: z * elementary.sigmoid(z), input)


@elementwise("gelu", within=_NAMESPACES)
def gelu(input: Traced, *, approximate: str = "none") -> Traced:
    def formula(x: Value) -> Value:
        if approximate == "tanh":
            step = elementary.real("tanh", math.sqrt(2 / math.pi) * (x + 0.044715 * (x * x * x)))
        else:
            step = elementary.real("erf", math.sqrt(0.5) * x)
        return 0.5 * x * (1 + step)

    return of_reals(formula, input)
