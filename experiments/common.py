"""Tables, pictures and clocks."""

import csv
import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from matplotlib.figure import Figure
from torch import Tensor

import snls_torch as snls

Row = dict[str, Any]
SCHEMES: dict[str, snls.Scheme] = {
    "midpoint": snls.ResonanceMidpoint(),
    "Crank-Nicolson": snls.CrankNicolson(),
    "averaged": snls.AveragedResonance(),
    "Strang": snls.Strang(),
    "Gauss splitting": snls.GaussSplitting(),
    "Gauss RK": snls.ResonanceRK(snls.tableaux.GAUSS),
}


def colour(scheme: str) -> str:
    """One for each scheme, shared by its variants."""
    return f"C{[*SCHEMES, 'Blanes-Moan'].index(scheme.partition(',')[0])}"


def panels(columns: int, rows: int = 1) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(4.6 * columns, 3.7 * rows), dpi=90, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def groups(rows: list[Row], key: str) -> dict[Any, list[Row]]:
    return {value: [row for row in rows if row[key] == value] for value in dict.fromkeys(row[key] for row in rows)}


def column(rows: list[Row], key: str) -> np.ndarray:
    return np.array([row[key] for row in rows], dtype=float)


def plot_against_time(axis: Any, rows: list[Row], key: str) -> None:
    for name, line in groups(rows, "scheme").items():
        points = (column(line, part) for part in ("seconds_per_path", key, "sampling_error"))
        axis.errorbar(*points, marker=".", color=colour(name), label=name)
    axis.set(xscale="log", yscale="log", xlabel="seconds per path")


def print_table(rows: list[Row]) -> None:
    """In Markdown."""
    cells = [
        [v if isinstance(v, str) else f"{v:.0f}" if v >= 100 else f"{v:.3g}" for v in row.values()] for row in rows
    ]
    for line in (rows[0], ["---"] * len(rows[0]), *cells):
        print("| " + " | ".join(line) + " |", flush=True)


def write_csv(path: Path, rows: list[Row]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows(rows)


def read_csv(path: Path) -> list[Row]:
    def cell(text: str) -> Any:
        try:
            return float(text)
        except ValueError:
            return text

    with path.open(newline="") as file:
        return [{key: cell(text) for key, text in row.items()} for row in csv.DictReader(file)]


def command_for(parts: Sequence[Any], folder: Path, text: str) -> Callable[..., None]:
    """Each part takes no argument, and returns its rows and its picture."""
    experiments = {part.__name__: part for part in parts}

    def main(
        out: Annotated[Path, typer.Option(help="Where each experiment's CSV and PNG go.")] = folder,
        only: Annotated[list[str] | None, typer.Option(help=f"One of {', '.join(experiments)}.")] = None,
    ) -> None:
        if unknown := set(only or ()) - set(experiments):
            raise typer.BadParameter(f"no experiment {unknown.pop()!r}; choose from {', '.join(experiments)}.")
        logging.disable(logging.INFO)
        out.mkdir(parents=True, exist_ok=True)
        for name in only or experiments:
            rows, figure = experiments[name]()
            write_csv(out / f"{name}.csv", rows)
            figure.savefig(out / f"{name}.png")
            for row in rows:
                cells = (f"{key} {x if isinstance(x, str) else format(x, '.3g')}" for key, x in row.items())
                print(f"{name}:", ", ".join(cells), flush=True)

    main.__doc__ = text
    return main


def distance(u: Tensor, v: Tensor) -> Tensor:
    """Each sample's L2 distance, scaled so that the data have norm 1."""
    return (u - v).abs().square().mean(-1).sqrt()


def rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())


def standard_error(values: Tensor) -> float:
    """Of the mean of a list of values, or of a table whose rows share their data and whose columns their path."""
    means = [values] if values.ndim == 1 else [values.mean(0), values.mean(1)]
    return sum(float(mean.var()) / len(mean) for mean in means if len(mean) > 1) ** 0.5


def peak_megabytes() -> float:
    """Of this process's resident memory, on Linux."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def best_times(runs: Mapping[Any, Callable[[], object]], rounds: int = 8, turn: float = 0.25) -> dict[Any, float]:
    """Seconds for the fastest call of each run.

    The runs take turns of at least `turn` seconds, so that a machine whose speed wanders treats them alike.
    """
    best = dict.fromkeys(runs, math.inf)
    for name in [*runs] * rounds:
        began = end = time.perf_counter()
        while (start := end) <= began + turn:
            runs[name]()
            best[name] = min(best[name], (end := time.perf_counter()) - start)
    return best
