"""The numbers of a summary as columns, which every form of table and plot is made from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ...results.rates import rates

type Summary = Mapping[str, Any]
type Run = Mapping[str, Any]

NOT_CONVERGED = "not converged"


@dataclass(frozen=True)
class Column:
    """One value for each run, None where there is none. `style` is a format specification."""

    key: str
    title: str
    values: list[Any]
    style: str = "d"

    @property
    def cells(self) -> list[str]:
        return [
            "-" if value is None else value if isinstance(value, str) else format(value, self.style)
            for value in self.values
        ]

    @property
    def width(self) -> int:
        return max(map(len, [self.title, *self.cells]))


def mesh_size(run: Run) -> float:
    return 1 / run["n"] if run.get("n") else run["nodes"] ** (-1 / run["dimension"])


def adapts_steps(summary: Summary) -> bool:
    """Then a run's mesh size does not say how fine it is."""
    return "max_steps" in summary.get("options", {})


def measured(summary: Summary, kind: str) -> dict[str, list[float | None]]:
    """Each of the "errors", "printed" values, "estimates", "misfits" or parts of "cost_error"."""
    found = [(run.get(kind) or {}) if run["converged"] else {} for run in summary["runs"]]
    names = dict.fromkeys(name for values in found for name in values)
    return {name: [values.get(name) for values in found] for name in names}


def run_columns(summary: Summary) -> list[Column]:
    """What was solved and how it went. The cost of an unconverged run is no optimum."""
    runs = summary["runs"]
    costs = [run["cost"] if run["converged"] else NOT_CONVERGED for run in runs]
    seconds = [run.get("seconds", {}).get("solve") for run in runs]
    estimated = measured(summary, "cost_error")
    columns = [
        Column(
            "cycle", "cycle", [i if summary.get("adaptive") else None for i in range(len(runs))]
        ),
        *(
            Column(key, key, [run.get(key) for run in runs])
            for key in ("n", "steps", "nodes", "ranks", "iterations")
        ),
        Column("residual", "residual", [run["residual"] for run in runs], ".1e"),
        Column("cost", "cost", costs, ".8e"),
        Column("cost_error", "estimated error", estimated.get("total", []), "+.1e"),
        Column("solve_seconds", "solve (s)", seconds, ".2f"),
    ]
    return [c for c in columns if c.key == "cost" or any(v is not None for v in c.values)]


def error_columns(summary: Summary) -> list[list[Column]]:
    """For each error: itself, its rate, and the paper's value."""
    printed, groups = measured(summary, "printed"), []
    for name, values in measured(summary, "errors").items():
        group = [Column(f"error_{name}", f"error {name}", values, ".4e")]
        group += _rate(summary, f"rate_{name}", values)
        if name in printed:
            group.append(Column(f"paper_{name}", "paper", printed[name], ".4e"))
        groups.append(group)
    return groups


def estimate_columns(summary: Summary) -> list[list[Column]]:
    groups = []
    for name, values in measured(summary, "estimates").items():
        group = [Column(f"estimate_{name}", "estimate" if name == "total" else name, values, ".2e")]
        groups.append(group + (_rate(summary, "estimate_rate", values) if name == "total" else []))
    return groups


def cost_error_columns(summary: Summary) -> list[list[Column]]:
    """The cost with its estimated error added, and the parts of that error."""
    parts = measured(summary, "cost_error")
    if not parts:
        return []
    pairs = zip(summary["runs"], parts.pop("total"), strict=True)
    corrected = [None if error is None else run["cost"] + error for run, error in pairs]
    if not any(run.get("steps") for run in summary["runs"]):
        del parts["time"]
    return [
        [Column("corrected_cost", "cost + error", corrected, ".8e")],
        [Column(f"cost_error_{k}", f"from {k}", values, "+.1e") for k, values in parts.items()],
    ]


def misfit_columns(summary: Summary) -> list[list[Column]]:
    """For each `Sensors`. Measurements have noise, so these have no rates."""
    misfits = measured(summary, "misfits")
    return [
        [Column(f"misfit_{name}", "RMS misfit" + f" {name}" * (len(misfits) > 1), values, ".4e")]
        for name, values in misfits.items()
    ]


def constraint_columns(summary: Summary) -> list[list[Column]]:
    """For each constraint on the state: its violation, and the sum of its multipliers."""
    found: list[list[Any]] = [
        run.get("constraints", []) if run["converged"] else [] for run in summary["runs"]
    ]
    return [
        [
            Column(
                f"{key}_{index}", title, [run[index][key] if run else None for run in found], style
            )
            for key, title, style in (
                ("violation", f"violation of {entry['name']}", ".1e"),
                ("multiplier", "multiplier", ".4e"),
            )
        ]
        for index, entry in enumerate(next(filter(None, found), []))
        if entry["multiplier"] is not None
    ]


def further_columns(summary: Summary) -> list[list[list[Column]]]:
    """Kinds that start a table of their own, each with groups of columns that stay together."""
    kinds = cost_error_columns, error_columns, estimate_columns, misfit_columns, constraint_columns
    return [kind(summary) for kind in kinds]


def blocks(summary: Summary, width: int) -> list[list[Column]]:
    """Tables of about `width` characters. Each starts with a column that identifies the run."""
    first = run_columns(summary)
    label = next((c for c in first if None not in c.values and c.key != "steps"), first[0])
    tables = [first]
    for groups in further_columns(summary):
        for index, group in enumerate(groups):
            if index == 0 or sum(column.width + 2 for column in tables[-1] + group) > width + 2:
                tables.append([label])
            tables[-1] += group
    return tables


def _rate(summary: Summary, key: str, values: list[float | None]) -> list[Column]:
    """Each rate is taken against the last run that has the value."""
    known = {index: value for index, value in enumerate(values) if value is not None}
    found = rates(list(known.values()), [mesh_size(summary["runs"][index]) for index in known])
    by_run = {i: r for i, r in zip(list(known)[1:], found, strict=True) if math.isfinite(r)}
    column = Column(key, "rate", [by_run.get(index) for index in range(len(values))], ".2f")
    return [column] if len(values) > 1 and not adapts_steps(summary) else []
