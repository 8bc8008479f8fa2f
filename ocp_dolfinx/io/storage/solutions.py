"""A whole result in one HDF5 file, which any number of ranks can load."""

import json
from typing import Any

from mpi4py import MPI

import numpy as np

from ...fields.series import Series
from ...results.record import Compliance, Iterate, Readings, Result
from ...runtime.errors import InputError
from ..atomic import PathLike
from .archive import Format, reading, writing
from .entries import Entries, listed, numbered, read_entries, write_entries

_FORMAT = Format("solution", 3)


def save(result: Result, path: PathLike, *, overwrite: bool = False) -> None:
    """Write the fields, the figures, the mesh and its regions, atomically. Collective."""
    with writing(result.state.space.mesh.comm, path, _FORMAT, overwrite=overwrite) as archive:
        archive.on_root(_write_figures, result)
        write_entries(archive, _as_entries(result), with_mesh=True)


def load(path: PathLike, *, comm: MPI.Comm) -> Result:
    """Read what `save` wrote, onto a new mesh that the ranks of `comm` share. Collective."""
    with reading(comm, path, _FORMAT) as archive:
        figures, version = archive.share(lambda file: (_read_figures(file), file.attrs["format"]))
        entries = read_entries(archive)
    try:
        return Result(**_from_entries(_with_steps(entries) if version == 1 else entries), **figures)
    except KeyError as error:
        raise InputError(f"{path} is truncated or damaged: it has no {error}") from error


def _as_entries(result: Result) -> Entries:
    return {
        "state": result.state,
        "adjoint": result.adjoint,
        **numbered("controls", result.controls),
        **numbered("actives", result.actives),
        "history": np.array(result.history, dtype=float).reshape(-1, 3),
        **{
            f"{name}/{part}": entry
            if entry is None or isinstance(entry, Series)
            else np.asarray(entry)
            for kind, records in (
                ("readings", result.readings),
                ("constraints", result._compliance),
            )
            for name, record in numbered(kind, records).items()
            for part, entry in record._asdict().items()
        },
    }


def _from_entries(entries: dict[str, Any]) -> dict[str, Any]:
    controls = listed(entries, "controls/{}")
    actives = [entries.get(name) for name in numbered("actives", controls)]
    readings = [
        Readings(
            tuple(names.tolist()),
            *(entries[f"readings/{index}/{part}"] for part in Readings._fields[1:]),
        )
        for index, names in enumerate(listed(entries, "readings/{}/names"))
    ]
    compliance = [
        Compliance(*(_plain(entries.get(f"constraints/{k}/{part}")) for part in Compliance._fields))
        for k, _ in enumerate(listed(entries, "constraints/{}/name"))
    ]
    return {
        "_compliance": tuple(compliance),
        "state": entries["state"],
        "adjoint": entries["adjoint"],
        "control": entries["controls/0"],
        "active": actives[0],
        "_further": tuple(zip(controls[1:], actives[1:], strict=True)),
        "history": tuple(Iterate(int(i), *rest) for i, *rest in entries["history"].tolist()),
        "readings": tuple(readings),
    }


def _plain(entry: Any) -> Any:
    return entry.item() if isinstance(entry, np.ndarray) and not entry.ndim else entry


def _with_steps(entries: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has no `theta`, but the state's times are the ends of the other fields' steps."""
    grid = entries["state"].times
    for name, series in entries.items():
        if isinstance(series, Series) and len(series) == len(grid) - 1:
            theta = float((series.times[0] - grid[0]) / (grid[1] - grid[0]))
            entries[name] = series._with(_theta=round(theta, 6))
    return entries


def _write_figures(file: Any, result: Result) -> None:
    file.attrs.update(
        cost=result.cost,
        converged=result.converged,
        iterations=result.iterations,
        residual=result.residual,
        optimizer=result.optimizer,
        seconds=json.dumps(result.seconds),
    )


def _read_figures(file: Any) -> dict[str, Any]:
    return {
        "cost": float(file.attrs["cost"]),
        "converged": bool(file.attrs["converged"]),
        "iterations": int(file.attrs["iterations"]),
        "residual": float(file.attrs["residual"]),
        "optimizer": str(file.attrs["optimizer"]),
        "seconds": json.loads(file.attrs["seconds"]),
    }
