"""python -m experiments.benchmarks"""

from typing import Annotated

import typer

from . import accuracy, gradients, steps

PARTS = (
    steps.forward,
    steps.schemes,
    steps.sizes,
    steps.start_up,
    gradients.backward,
    gradients.memory,
    accuracy.time_to_error,
)
BENCHMARKS = {part.__name__: part for part in PARTS}


def main(only: Annotated[list[str] | None, typer.Option(help=f"One of {', '.join(BENCHMARKS)}.")] = None) -> None:
    """Print each benchmark as a Markdown table. Run it on an idle machine."""
    if unknown := set(only or ()) - set(BENCHMARKS):
        raise typer.BadParameter(f"no benchmark {unknown.pop()!r}; choose from {', '.join(BENCHMARKS)}.")
    for name in only or BENCHMARKS:
        print(f"\n{name}: {BENCHMARKS[name].__doc__}\n", flush=True)
        rows = BENCHMARKS[name]()
        cells = [
            [v if isinstance(v, str) else f"{v:.0f}" if v >= 100 else f"{v:.3g}" for v in row.values()] for row in rows
        ]
        for line in (rows[0], ["---"] * len(rows[0]), *cells):
            print("| " + " | ".join(line) + " |", flush=True)


if __name__ == "__main__":
    typer.run(main)
