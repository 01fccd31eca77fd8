"""The processes of `torch.distributed`."""

import atexit
import os
from typing import Any

from torch import distributed


def launched() -> tuple[int, int]:
    """This process's rank and the number of them, as torchrun tells it."""
    is_launched = "RANK" in os.environ and "MASTER_ADDR" in os.environ
    return (int(os.environ["RANK"]), int(os.environ.get("WORLD_SIZE", 1))) if is_launched else (0, 1)


def joined() -> tuple[int, int]:
    """The same, for the process group that exists."""
    exists = distributed.is_available() and distributed.is_initialized()
    return (distributed.get_rank(), distributed.get_world_size()) if exists else (0, 1)


class Ranks:
    """If it is `shared`, those of the default group. Under torchrun it is made here if nobody has yet."""

    def __init__(self, shared: bool) -> None:
        if shared and launched()[1] > joined()[1] == 1 and not distributed.is_initialized():
            distributed.init_process_group("gloo")
            atexit.register(lambda: distributed.is_initialized() and distributed.destroy_process_group())
        self.rank, self.size = joined() if shared else (0, 1)

    def gathered(self, value: Any) -> list[Any]:
        """That of each rank, in their order."""
        values = [value] * self.size
        if self.size > 1:
            distributed.all_gather_object(values, value)
        return values
