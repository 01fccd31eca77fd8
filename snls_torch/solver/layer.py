"""The solver as a layer."""

import collections
from typing import Any

import torch
from torch import Tensor, nn

from ..equations.base import Equation
from ..model.checks import finite_number, positive_number
from ..model.paths import BrownianPath, RecordedPath
from ..model.times import count_steps
from ..schemes.base import Scheme
from ..schemes.choice import scheme_for
from .ranks import joined
from .solve import check_equation, check_options, solve

REMEMBERED_CALLS = 2**14
FORMAT_VERSION = 1


class SNLSLayer(nn.Module):
    """`layer(u0)` is the state `t_end` later. The equation's parameters are the layer's.

    Each call without a `path` takes the next samples of `BrownianPath(seed)`, so the noise is fresh and
    reproducible. The seed and `position`, the number of samples used, are in the `state_dict`. Under
    `torch.distributed` the ranks take consecutive slices, as one process would with the whole batch; for that, all
    ranks must use the same batch size.
    """

    watch = True  # that of `solve`. It is turned off by the first `ResolutionWarning`.

    def __init__(
        self,
        equation: Equation,
        t_end: float,
        dt: float,
        scheme: Scheme | None = None,
        *,
        seed: int = 0,
        backend: str = "auto",
        gradient: str = "reversible",
    ) -> None:
        super().__init__()
        check_options(scheme, None, {"backend": backend, "gradient": gradient})
        check_equation(equation)
        scheme_for(equation, scheme)
        count_steps(0.0, finite_number(t_end, "t_end"), positive_number(dt, "dt"))
        self.equation, self.t_end, self.dt, self.scheme = equation, t_end, dt, scheme
        self.seed, self.position, self.backend, self.gradient = BrownianPath(seed).seed, 0, backend, gradient
        self._calls: collections.OrderedDict[int, list[BrownianPath]] = collections.OrderedDict()

    def forward(self, u0: Any, path: BrownianPath | RecordedPath | None = None) -> Tensor:
        run = torch.compiler.disable(self._forward) if torch.compiler.is_compiling() else self._forward
        return run(u0, path)

    def _forward(self, u0: Any, path: BrownianPath | RecordedPath | None) -> Tensor:
        if getattr(self, "_is_replica", False) and self.equation.noise is not None:
            raise RuntimeError(
                "DataParallel would give each replica of an SNLSLayer the same noise. "
                "Use DistributedDataParallel, which gives each rank its own."
            )
        if path is None and self.equation.noise is not None:
            path = self._next_path(self.equation.as_state(u0, "u0"))
        options: dict[str, Any] = {"backend": self.backend, "gradient": self.gradient, "watch": self.watch}
        solution = solve(self.equation, u0, self.t_end, self.dt, self.scheme, path, **options)
        if solution._watch is not None and solution._watch.warned:
            self.watch = False
        return solution.final

    def _next_path(self, u0: Tensor) -> BrownianPath:
        # Activation checkpointing runs a call again during the backward pass, with the global generator put back.
        # A number drawn from that generator therefore names the call. It has no effect on the noise.
        with torch._C._DisableFuncTorch():
            token = int(torch.randint(2**62, (), device="cpu"))
        if torch._C._current_graph_task_id() != -1:
            return self._replay(token)
        with torch.no_grad():
            count = solve(self.equation, u0, 0.0, self.dt, backend="torch").stats.iterations.numel()
        rank, ranks = joined()
        path = BrownianPath(self.seed, first_sample=self.position + rank * count)
        self.position += ranks * count
        self._calls[token] = [*self._calls.pop(token, [])[-255:], path]
        if len(self._calls) > REMEMBERED_CALLS:
            self._calls.popitem(last=False)
        return path

    def _replay(self, token: int) -> BrownianPath:
        if token not in self._calls:
            raise RuntimeError(
                "SNLSLayer cannot tell which call is being recomputed. Checkpoint with preserve_rng_state=True, "
                "or pass the layer a path."
            )
        paths = self._calls[token]  # several only if the user reseeded between calls; backward meets the last first
        return paths.pop() if len(paths) > 1 else paths[0]

    def get_extra_state(self) -> Tensor:
        return torch.tensor([FORMAT_VERSION, self.seed >> 32, self.seed & 0xFFFFFFFF, self.position])

    def set_extra_state(self, state: Tensor) -> None:
        version, *rest = state.tolist()
        if version > FORMAT_VERSION:
            raise ValueError(f"This layer was saved in format {version}, by a newer snls_torch. Upgrade to load it.")
        self.seed, self.position = rest[0] << 32 | rest[1], rest[2]

    def extra_repr(self) -> str:
        return f"t_end={self.t_end:g}, dt={self.dt:g}, seed={self.seed}"
