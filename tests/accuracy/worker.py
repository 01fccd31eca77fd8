"""Saves an expectation and its gradient, as each rank has them."""

import os
import sys

import pytest
import torch

import snls_torch as snls
from tests.support import setting


def value_and_gradient(seed=0):
    kappa = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    equation, u = setting(8, None, noise=snls.RealNoise(kappa=kappa))
    found = snls.expectation(lambda u: u[:, 0], equation, u, 0.1, 1e-2, snls.BrownianPath(seed), backend="torch")
    return found.value.detach(), *torch.autograd.grad(found.value.real, kappa), found.cost


if __name__ == "__main__":
    rank = int(os.environ["RANK"])
    torch.save(value_and_gradient(), f"{sys.argv[1]}/{rank}.pt")
    with pytest.raises(ValueError, match="different problems"):
        value_and_gradient(seed=rank)
