"""The solver as a whole: each rank eliminates its interior, and then all of them the interface."""

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ...runtime.digest import digest
from ...runtime.parallel import Array, Indices, anywhere
from ..operator import rows_of
from ..petsc_solver import SetUpError
from ..solver_choice import Methods
from .dissection import dissect, dof_places
from .elimination import Elimination
from .fronts import plan_levels
from .interface import Interface
from .layout import Layout

# The most unknowns in a front between ranks, over those on a plane through a cube. It is 2 or 3
# unless the parts are scattered, or numbered at random.
_WIDEST = 8


class _Analysis:
    """All that follows from the pattern of a matrix. Collective."""

    def __init__(self, own: scipy.sparse.csr_array, starts: Indices, methods: Methods) -> None:
        comm, space = methods.comm, methods.space
        rows, columns = own.tocoo().coords
        rows += starts[comm.rank]
        self.interface = interface = Interface(comm, rows, columns, starts)
        cut = starts[-1] ** (1 - 1 / space.mesh.topology.dim) + space.element.space_dimension
        if anywhere(comm, interface.largest_front > _WIDEST * cut):
            raise SetUpError("the ranks' parts of the mesh touch in too many places")
        rows, columns = (interface.local(interface.exchange(ends)) for ends in (rows, columns))
        is_shared = np.zeros(interface.size, bool)
        is_shared[interface.shared] = True
        places = dof_places(space)[:, slice(None) if methods.kept is None else methods.kept]
        nodes = dissect(*_edges(rows, columns, interface.size), places, is_shared)
        self.layout = Layout(plan_levels(rows, columns, nodes), interface.size)


class Multifrontal:
    """Pivots only inside a front, so it is for matrices with a positive diagonal. Collective."""

    def __init__(self, matrix: PETSc.Mat, methods: Methods) -> None:
        self._matrix, self._methods = matrix, methods

    def factor(self, is_symmetric: bool) -> None:
        """For the matrix's present entries. If it is singular, solutions are wrong or NaN."""
        methods, own = self._methods, rows_of(self._matrix)
        own.eliminate_zeros()
        key = tuple(methods.comm.allgather((digest(own.indptr), digest(own.indices))))
        analysis = methods.analyses.get(key)
        if anywhere(methods.comm, analysis is None) or analysis is None:
            analysis = _Analysis(own, self._matrix.getOwnershipRanges(), methods)
        self._analysis = methods.analyses[key] = analysis
        self._interior = Elimination(analysis.layout)
        entries = analysis.interface.exchange(own.data)
        del own
        with np.errstate(all="ignore"):  # the caller tests the result
            complement = self._interior.factor(entries, is_symmetric)
            self._factors = analysis.interface.factor(complement, is_symmetric)

    def solve(self, rhs: Array, transpose: bool) -> Array:
        """A new array."""
        interior, interface = self._interior, self._analysis.interface
        with np.errstate(all="ignore"):
            interior.forward(rhs, transpose)
            interior.remaining[:] = interface.solve(self._factors, interior.remaining, transpose)
            return interior.backward(len(rhs), transpose)


def _edges(rows: Indices, columns: Indices, size: int) -> tuple[Indices, Indices]:
    """Each pair of unknowns that an entry joins, once."""
    ends = np.minimum(rows, columns), np.maximum(rows, columns)
    graph = scipy.sparse.csr_array((rows != columns, ends), (size, size))
    first, second = graph.nonzero()
    return first.astype(np.intp), second.astype(np.intp)
