"""Refusing at once what cannot fit."""

import shutil
from pathlib import Path

from ...model.memory import size_text

MAX_TEXT_BYTES = 2**27


def require_disk(needed: float, folder: Path, advice: str) -> None:
    existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if needed > (free := shutil.disk_usage(existing).free):
        raise ValueError(f"This run needs {size_text(needed)} on the disk, but {size_text(free)} is free. {advice}")
