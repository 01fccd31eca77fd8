"""Which rule records which of torch's functions.

The table is keyed by the function itself. So a method, an operator and a function of the same name are separate
entries, and whatever is not listed is refused. A rule has torch's parameters, and no others: an argument that it does
not know is a `TypeError`, which refuses the call too.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

Function = Callable[..., Any]
Recording = TypeVar("Recording", bound=Function)
NAMESPACES = (torch, Tensor)


class Rule(NamedTuple):
    record: Function
    is_elementwise: bool = False  # each entry is treated alone, and torch itself is asked for the result's dtype
    in_place: bool = False  # the result replaces the first argument
    is_reflected: bool = False  # the two operands come in the opposite order


RULES: dict[Function, Rule] = {}


def found(name: str, within: Sequence[object] = NAMESPACES) -> Iterator[Function]:
    """The functions of this name, as `__torch_function__` is given them."""
    for namespace in within:
        if name.startswith("__") and namespace is not Tensor:  # a module has operators of its own
            continue
        member = getattr(namespace, name, None)
        if callable(member):
            yield member
        elif namespace is Tensor and member is not None:
            yield member.__get__  # a property


def rule(*names: str, within: Sequence[object] = NAMESPACES) -> Callable[[Recording], Recording]:
    """Enter a rule for the functions of these names."""

    def enter(record: Recording) -> Recording:
        for name in names:
            RULES.update(dict.fromkeys(found(name, within), Rule(record)))
        return record

    return enter


def elementwise(*names: str, within: Sequence[object] = NAMESPACES) -> Callable[[Recording], Recording]:
    """Enter a rule for the functions of these names, and for their forms that are in place or reflected."""

    def enter(record: Recording) -> Recording:
        plain = Rule(record, is_elementwise=True)
        for name in names:
            forms = {name: plain}
            if name.startswith("__"):
                forms[f"__i{name[2:]}"] = plain._replace(in_place=True)
                forms[f"__r{name[2:]}"] = plain._replace(is_reflected=True)
            else:
                forms[f"{name}_"] = plain._replace(in_place=True)
            for form, entry in forms.items():
                RULES.update(dict.fromkeys(found(form, within), entry))
        return record

    return enter


def name_of(function: Function) -> str:
    """For a message."""
    owner = function.__self__ if function.__name__ == "__get__" else function  # type: ignore[attr-defined]
    return owner.__name__.strip("_")
