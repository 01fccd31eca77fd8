"""python -m experiments.benchmarks"""

from typing import Annotated

import typer

from ..common import print_table
from . import accuracy, dimensions, equations, gradients, kernels, on_demand, reading, sampling, steps, terms

PARTS = (
    steps.forward,
    steps.schemes,
    steps.sizes,
    steps.watching,
    steps.start_up,
    reading.text,
    kernels.back_ends,
    kernels.building,
    gradients.backward,
    gradients.memory,
    accuracy.time_to_error,
    on_demand.on_demand,
    sampling.multilevel,
    sampling.seeds,
    equations.manakov,
    equations.kdv,
    terms.supercontinuum,
    terms.damped_gradients,
    dimensions.condensates,
    dimensions.large_grids,
)
BENCHMARKS = {part.__name__: part for part in PARTS}


def main(only: Annotated[list[str] | None, typer.Option(help=f"One of {', '.join(BENCHMARKS)}.")] = None) -> None:
    """Print each benchmark as a Markdown table. Run it on an idle machine."""
    if unknown := set(only or ()) - set(BENCHMARKS):
        raise typer.BadParameter(f"no benchmark {unknown.pop()!r}; choose from {', '.join(BENCHMARKS)}.")
    for name in only or BENCHMARKS:
        print(f"\n{name}: {BENCHMARKS[name].__doc__}\n", flush=True)
        print_table(BENCHMARKS[name]())


if __name__ == "__main__":
    typer.run(main)
