"""Sums whose number of terms is not part of a kernel's code."""

from collections.abc import Callable, Sequence

from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function


def sum_terms(term: Callable[..., Sequence[Tensor]], like: Tensor, *tables: Tensor) -> Sequence[Tensor]:
    """The sums of `term(*entries)` over axis 0 of the tables. `like` is (*batch, n), and has the terms' batch axes.

    A kernel loops over the terms, so their number may change with the step.
    """
    if has_torch_function((like,)):
        return handle_torch_function(sum_terms, (like,), term, like, *tables)
    return [x.sum(0) for x in term(*[table[(slice(None), *[None] * (like.ndim - 1))] for table in tables])]
