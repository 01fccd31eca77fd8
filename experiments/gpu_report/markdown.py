"""The text of the report. It is whole at any moment of a run."""

import collections
from collections.abc import Iterable, Sequence

from .plan import CONTESTANTS, OURS, PEERS, Case, Outcome, Results, Status, Timing

VERDICTS = {
    Status.PASSED: "Everything passed",
    Status.FAILED: "Something FAILED",
    Status.UNFINISHED: "Nothing failed, but not everything was run",
}
CASE_COLUMNS = ["Scheme", "Points", "Batch", "Precision"]
MOST_LINES = 40  # of the output of a job that did not pass
METHOD = """\
Microseconds for one step of the whole batch, from the fastest of several calls, each of which waits for the GPU.
A time is given only if the result agrees with that of our torch back end.

- Ours is a whole `solve` with `watch=False`, which draws its noise and checks its residuals.
- The peers get the noise ready made, and take a set number of iterations: the most that ours needed.
- The gradient is in the initial states. For the midpoint rule, the peers take each step again in the backward pass.
- The lead is the time of the fastest peer over ours."""


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join("| " + " | ".join([*line, *[""] * (len(head) - len(line))]) + " |" for line in lines)


def _block(text: str) -> str:
    """Indented, since no text can end such a block early."""
    return "\n".join(f"    {line}".rstrip() for line in text.splitlines())


def _printed(outcome: Outcome | None) -> str:
    if outcome is None:
        return "Not run."
    verdict = "" if outcome.status is Status.PASSED else f"\n\n{outcome.status.value.upper()}: {outcome.cause}"
    return _block((outcome.output + verdict).strip())


def _tally(outcomes: Iterable[Outcome | None]) -> str:
    counts = collections.Counter(outcome.status.value if outcome else "not run" for outcome in outcomes)
    return ", ".join(f"{count} {word}" for word, count in counts.items())


def _tests(results: Results) -> str:
    if not results.tests:
        return f"Not run: {results.collection.cause}." if results.collection else "Not run."
    by_function = collections.defaultdict(list)
    for name, outcome in results.tests.items():
        by_function[name.partition("[")[0].rpartition("/")[2]].append(outcome)
    rows = [[f"`{name}`", _tally(outcomes)] for name, outcomes in by_function.items()]
    return f"{_tally(results.tests.values())}.\n\n{_table(['Test', 'Outcomes'], rows)}"


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _timings(results: Results, case: Case) -> dict[str, Timing]:
    outcomes = {name: results.timings.get((case, name)) for name in CONTESTANTS}
    return {name: outcome.value for name, outcome in outcomes.items() if outcome and outcome.status is Status.PASSED}


def _speed_row(results: Results, case: Case) -> list[str]:
    if not case.exists:
        return [*case.labels, "", "none: this scheme is one-dimensional"]
    timings = _timings(results, case)
    cells = []
    for name in CONTESTANTS:
        outcome = results.timings.get((case, name))
        if name in timings:
            cells.append(_number(1e6 * timings[name].seconds / case.steps))
        elif outcome is None:
            cells.append("not run")
        else:
            cells.append("**FAILED**" if outcome.status is Status.FAILED else outcome.status.value)
    ours = timings.get(OURS)
    theirs = [timings[name].seconds for name in PEERS if name in timings]
    lead = _number(min(theirs) / ours.seconds) if ours and theirs else ""
    return [*case.labels, str(case.steps), ours.ran_as if ours else "", *cells, lead]


def _speeds(results: Results, gradient: bool) -> str:
    head = [*CASE_COLUMNS, "Steps", "Ours ran as", *CONTESTANTS, "Lead"]
    return _table(head, [_speed_row(results, case) for case in results.cases if case.gradient == gradient])


def _first_calls(results: Results) -> str:
    rows = []
    for case in results.cases:
        timings = _timings(results, case)
        if not timings:
            continue
        cells = {name: f"{timing.first_seconds:.2f} ({timing.difference:.0e})" for name, timing in timings.items()}
        one_step = timings[OURS].one_step_seconds if OURS in timings else None
        row = [*case.labels, "yes" if case.gradient else "no", *[cells.get(name, "") for name in CONTESTANTS]]
        rows.append([*row, _number(1e6 * one_step) if one_step else ""])
    text = (
        "Seconds for the first call, which compiles or captures, and in brackets the relative difference from our "
        "torch back end.\nThe last column is a whole `solve` of one step, which bounds the fixed cost in our times."
    )
    return f"{text}\n\n{_table([*CASE_COLUMNS, 'Gradient', *CONTESTANTS, 'One step of ours, µs'], rows)}"


def _problems(results: Results) -> str:
    """Jobs that ended alike are listed together, with the output of the first. Failures come first."""
    alike: dict[tuple[Status, str], dict[str, Outcome]] = collections.defaultdict(dict)
    for name, outcome in results.named().items():
        if outcome and outcome.status is not Status.PASSED:
            alike[outcome.status, outcome.cause][name] = outcome
    parts = []
    for status in (Status.FAILED, Status.UNFINISHED, Status.SKIPPED):
        for cause in [cause for other, cause in alike if other is status]:
            jobs = alike[status, cause]
            parts += [f"### {len(jobs)} {status.value}", _block(cause)]
            if status is not Status.SKIPPED:
                parts.append("\n".join(f"- `{name}`" for name in jobs))
                lines = next(iter(jobs.values())).output.splitlines()
                if len(lines) > MOST_LINES:
                    lines = [*lines[: MOST_LINES // 2], "...", *lines[-MOST_LINES // 2 :]]
                parts += ["The first of them printed:", _block("\n".join(lines))] if lines else []
    return "\n\n".join(parts) or "None."


def verdict(results: Results) -> str:
    return f"{VERDICTS[results.status]}: {_tally(results.named().values())}."


def markdown(results: Results, progress: str) -> str:
    sections = {
        "# GPU report": f"**{verdict(results)}** {progress}",
        "## Machine": _printed(results.machine),
        "## snls check": _printed(results.check),
        "## Tests that need a GPU": _tests(results),
        "## Speed": METHOD,
        "### Forward": _speeds(results, gradient=False),
        "### With the gradient": _speeds(results, gradient=True),
        "### First calls and differences": _first_calls(results),
        "## Problems": _problems(results),
    }
    return "\n\n".join(f"{title}\n\n{text}" for title, text in sections.items()) + "\n"
