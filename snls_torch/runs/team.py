"""Sharing samples among the ranks of `torch.distributed`.

Rank 0 alone reads and writes files. The others keep nothing between jobs, so a run resumes with any number of them,
and they need no shared file system.
"""

import datetime
import math
from typing import Any, Self

from torch import distributed

from ..solver.ranks import launched
from ..solver.solution import ConvergenceError
from .resolve import Resolved
from .simulation import Job, Outcome, Simulation, join, part_of

PATIENCE = datetime.timedelta(minutes=10)  # for a machine that vanishes; a process that dies is noticed at once
FOR_EVER = datetime.timedelta(days=3650)  # for a rank that waits for work


class Team:
    def __init__(self) -> None:
        (self.rank, self.size), self.waiting = launched(), False

    def __enter__(self) -> Self:
        if self.size > 1:
            distributed.init_process_group("gloo", timeout=PATIENCE)
            self.orders = distributed.new_group(timeout=FOR_EVER)
        return self

    def __exit__(self, kind: Any, error: Any, trace: Any) -> None:
        if (
            self.size > 1
            and (error is None or isinstance(error, Exception))
            and not self.waiting
            and not isinstance(error, ConnectionError)
        ):
            for rank in range(1, self.size) if self.rank == 0 else ():
                self._exchange(distributed.send_object_list, None, rank)
            distributed.destroy_process_group()

    def _exchange(self, operation: Any, message: Any, rank: int) -> Any:
        box, is_order = [message], (self.rank == 0) == (operation is distributed.send_object_list)
        try:
            operation(box, rank, group=self.orders if is_order else None)
        except RuntimeError as error:
            raise ConnectionError(
                f"Rank {self.rank} lost rank {rank}. What was saved is kept: use --resume."
            ) from error
        return box[0]

    def prepare(self, resolved: Resolved) -> None:
        for rank in range(1, self.size):
            self._exchange(distributed.send_object_list, resolved._replace(states=None), rank)

    def serve(self) -> None:
        """What every rank but 0 does."""
        while (message := self._exchange(distributed.recv_object_list, None, 0)) is not None:
            if isinstance(message, Resolved):
                simulation = Simulation(message.settings, message.constants, message.grid)
            else:
                self._exchange(distributed.send_object_list, _attempt(simulation, message), 0)

    def advance(self, simulation: Simulation, job: Job) -> Outcome:
        groups = math.ceil(len(job.u) / simulation.grain)
        ranks = min(self.size, groups)
        edges = [simulation.grain * (groups * rank // ranks) for rank in range(ranks + 1)]
        self.waiting = True
        for rank in range(1, ranks):
            self._exchange(distributed.send_object_list, part_of(job, edges[rank], edges[rank + 1]), rank)
        results = [_attempt(simulation, part_of(job, 0, edges[1]))]
        results += [self._exchange(distributed.recv_object_list, None, rank) for rank in range(1, ranks)]
        self.waiting = False
        if failures := [result for result in results if isinstance(result, ConvergenceError)]:
            raise min(failures, key=lambda failure: failure.t or 0.0)
        return join([result for result in results if isinstance(result, Outcome)])


def _attempt(simulation: Simulation, job: Job) -> Outcome | ConvergenceError:
    try:
        return simulation.advance(job)
    except ConvergenceError as error:
        return error
