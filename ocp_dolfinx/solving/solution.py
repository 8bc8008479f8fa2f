"""A result that can show, save and load itself. The code for that is imported on first use."""

from dataclasses import dataclass, fields
from pathlib import Path

from mpi4py import MPI

from ..io.atomic import PathLike
from ..model.problem import Problem
from ..results.record import Result
from ..runtime.limits import Folder, loading


@dataclass(frozen=True, eq=False)
class Solution(Result):
    """The optimal `control`, its `state` and `adjoint`, and how the solve went.

    `problem` is None for a solution that was loaded from a file. All methods are collective.
    """

    problem: Problem | None = None

    def __repr__(self) -> str:
        return (
            f"<Solution{'' if self.converged else ', NOT converged'}: cost {self.cost:.8g}, "
            f"residual {self.residual:.1e}, {self.iterations} iterations of {self.optimizer}>"
        )

    def plot(
        self,
        field: str | None = None,
        *,
        time: float | None = None,
        style: str | None = None,
        path: PathLike | None = None,
    ) -> None:
        """Draw "state", "adjoint", "control", "active", "multiplier", or an overview.

        There are also "sensors", "constraints" and "mesh", and a control's name draws that one
        alone. It opens a window, shows in a notebook, or with `path` writes a PNG file.
        """
        from ..io.pictures.draw import plot

        plot(self, field, time=time, style=style, path=path)

    def animate(self, path: PathLike, field: str = "state") -> None:
        """Write a GIF file of a field over time, with one colour scale."""
        from ..io.pictures.draw import animate

        animate(self, path, field)

    def export(self, folder: PathLike) -> list[Path]:
        """Write each field as a time series for ParaView and pyvista; list the files to open."""
        from ..io.export import export

        return export(self, folder)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one file that `load` reads on any number of ranks."""
        from ..io.storage import solutions

        solutions.save(self, path, overwrite=overwrite)


def load(
    path: PathLike,
    *,
    comm: MPI.Comm | None = None,
    memory_limit: float | None = None,
    scratch: Folder = None,
) -> Solution:
    """Read what `Solution.save` wrote, by default onto `MPI.COMM_WORLD`. Collective.

    `memory_limit` and `scratch` are as for `solve`.
    """
    from ..io.storage import solutions

    comm = MPI.COMM_WORLD if comm is None else comm
    with loading(comm, path, memory_limit, scratch):
        result = solutions.load(path, comm=comm)
    return Solution(**{field.name: getattr(result, field.name) for field in fields(Result)})
