"""Keys that are equal only if all the values in them are."""

from collections.abc import Hashable

import numpy as np
from torch import Tensor
from torch.utils._pytree import tree_flatten


def _leaf_key(leaf: object) -> Hashable:
    if isinstance(leaf, Tensor):
        leaf = leaf.numpy(force=True)
    if isinstance(leaf, np.ndarray):  # its repr leaves out entries and digits
        return leaf.dtype, leaf.shape, leaf.tobytes()
    return repr(leaf)


def value_key(tree: object) -> Hashable:
    """Of nested lists, tuples and dicts of numbers, arrays and tensors."""
    leaves, structure = tree_flatten(tree)
    return structure, *map(_leaf_key, leaves)
