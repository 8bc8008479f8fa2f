"""The dofs of a space that a rank owns, and their ghosts."""

from dolfinx import fem

from ..runtime.parallel import Array
from ..runtime.scratch import empty


def owned_size(space: fem.FunctionSpace) -> int:
    return int(space.dofmap.index_map.size_local * space.dofmap.index_map_bs)


def local_size(space: fem.FunctionSpace) -> int:
    """The owned dofs and the ghosts."""
    return owned_size(space) + space.dofmap.index_map.num_ghosts * space.dofmap.index_map_bs


def assign(function: fem.Function, values: Array | float) -> None:
    """Set the owned dofs and update the ghosts. Collective."""
    function.x.array[: owned_size(function.function_space)] = values
    function.x.scatter_forward()


def with_ghosts(space: fem.FunctionSpace, rows: Array) -> Array:
    """Rows of owned dofs as rows of whole dof arrays. Collective."""
    if space.mesh.comm.size == 1:
        return rows
    function = fem.Function(space)
    result = empty((len(rows), function.x.array.size))
    for target, row in zip(result, rows, strict=True):
        assign(function, row)
        target[:] = function.x.array
    return result
