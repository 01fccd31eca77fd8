"""python -m experiments.paper --out DIR"""

import time
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from tqdm import tqdm

from ..common import read_csv, write_csv
from . import (
    conservation,
    convergence,
    equations,
    evolution,
    long_runs,
    stability,
    theorems,
    total_error,
    work_precision,
)

EXPERIMENTS: dict[str, tuple[Any, Any]] = {
    "pathwise": (convergence.pathwise, convergence.draw),
    "strong": (convergence.strong, convergence.draw),
    "conservation": (conservation.conservation, conservation.draw_conservation),
    "laplacian": (conservation.laplacian, conservation.draw_laplacian),
    "evolution": (evolution.evolution, evolution.draw),
    "long_runs": (long_runs.long_runs, long_runs.draw),
    "local_error": (theorems.local_error, theorems.draw_local_error),
    "symplectic_defect": (theorems.symplectic_defect, theorems.draw_symplectic_defect),
    "iteration_failures": (theorems.iteration_failures, theorems.draw_iteration_failures),
    "work_precision": (work_precision.work_precision, work_precision.draw),
    "total_error": (total_error.total_error, total_error.draw),
    "stability": (stability.stability, stability.draw),
    **{kind: (partial(equations.run, kind), equations.draw) for kind in equations.STUDIES},
}


def main(
    out: Annotated[Path, typer.Option(help="Where each experiment's CSV and PNG go.")] = Path("logs/paper"),
    quick: Annotated[bool, typer.Option("--quick", help="Run at a reduced scale.")] = False,
    only: Annotated[list[str] | None, typer.Option(help=f"One of {', '.join(EXPERIMENTS)}. May be repeated.")] = None,
) -> None:
    """Reproduce the paper. An experiment that OUT already holds at this scale is drawn again, not run again."""
    if unknown := set(only or ()) - set(EXPERIMENTS):
        raise typer.BadParameter(f"no experiment {unknown.pop()!r}; choose from {', '.join(EXPERIMENTS)}.")
    out.mkdir(parents=True, exist_ok=True)
    ledger, scale = out / "times.csv", "quick" if quick else "full"
    done = {row["experiment"]: row for row in read_csv(ledger)} if ledger.exists() else {}
    names = only or list(EXPERIMENTS)
    if quick and (full := [name for name in names if name in done and done[name]["scale"] == "full"]):
        raise typer.BadParameter(f"{out} holds {full[0]} at full scale. Give the quick run another folder.")
    for name in (progress := tqdm(names, unit="experiment")):
        progress.set_description(name)
        (run, draw), table = EXPERIMENTS[name], out / f"{name}.csv"
        if not (name in done and done[name]["scale"] == scale and table.exists()):
            start = time.perf_counter()
            write_csv(table, run(quick))
            done[name] = {"experiment": name, "scale": scale, "seconds": round(time.perf_counter() - start, 1)}
            write_csv(ledger, list(done.values()))
        draw(read_csv(table)).savefig(out / f"{name}.png")
        progress.write(f"{name}: {done[name]['seconds']:g} s, {out / name}.png")
    tables = [out / "work_precision.csv", out / "stability.csv"]
    if all(table.exists() for table in tables):
        work_precision.draw_headline(*map(read_csv, tables)).savefig(out / "headline.png")


if __name__ == "__main__":
    typer.run(main)
