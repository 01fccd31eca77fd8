"""Loading a checkpoint without running code from it."""

from pathlib import Path
from typing import Any

from ..equations.base import Equation
from ..io.base.errors import blame
from ..io.base.facts import report
from .base.module import read_checkpoint
from .base.training import CHECKPOINT
from .noise.learner import NoiseLearner
from .surrogates.coarse import CoarseSurrogate
from .surrogates.fno import FNOSurrogate
from .surrogates.local_term import LocalTermSurrogate

MODULES = {module.__name__: module for module in (NoiseLearner, FNOSurrogate, LocalTermSurrogate, CoarseSurrogate)}


def load_checkpoint(path: Path | str, equation: Equation | None = None) -> Any:
    """The module in a checkpoint, or in a training folder's. Unlike Lightning's loader, it imports nothing by name.

    A noise that was fitted with an `equation` from Python needs that again.
    """
    path = Path(path) / CHECKPOINT if Path(path).is_dir() else Path(path)
    with blame(path):
        checkpoint = read_checkpoint(path)
        if (name := checkpoint["snls_torch"]["module"]) not in MODULES:
            raise ValueError(f"It holds a {name}, which is not one of {', '.join(MODULES)}.")
        module = MODULES[name](**checkpoint["hyper_parameters"] | ({"equation": equation} if equation else {}))
        module.load_state_dict(checkpoint["state_dict"], assign=True)
    report(path, f"a {name} after {checkpoint.get('global_step', 0)} steps")
    return module.eval()
