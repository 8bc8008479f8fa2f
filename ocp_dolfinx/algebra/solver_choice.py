"""Which linear solver suits a matrix. The crossovers are measured in docs/performance.md."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

from mpi4py import MPI

import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from ..fields.components import Components, components_of, leaves_of
from ..fields.dofs import owned_size
from ..forms.jit import compile_form
from ..runtime.parallel import Array, Indices
from .saddle import Saddle, find_saddle

type Options = dict[str, Any]

# The most unknowns for which a sparse direct solver wins, by dimension.
_DIRECT_LIMIT = {1: math.inf, 2: 2_000_000, 3: 20_000}
# The most unknowns for which PETSc's own factorisation beats the multifrontal one: on one rank, and
# on several, each of which then factors the whole matrix.
_SERIAL_LIMIT = {1: math.inf, 2: 200_000, 3: 3_000}
_REDUNDANT_LIMIT = {1: 600_000, 2: 25_000, 3: 3_000}
# Not PETSc's, but that of `multifrontal/`.
MULTIFRONTAL: Options = {"ksp_type": "preonly", "pc_type": "multifrontal"}
# Dense blocks on the diagonal have no fill, so ILU(0) on each rank is exact.
_CELLWISE = {"ksp_type": "preonly", "pc_type": "bjacobi"}
_MULTIGRID = {"pc_type": "gamg", "pc_gamg_threshold": 0.0}

# An iteration costs under a third of one with multigrid, which wins if more than these are needed.
INCOMPLETE: Options = {
    "ksp_type": "cg",
    "ksp_max_it": 60,
    "pc_type": "bjacobi",
    "sub_pc_type": "icc",
}


def _under(prefix: str, options: Options) -> Options:
    return {f"{prefix}_{name}": value for name, value in options.items()}


_SCHUR = {
    "ksp_type": "gmres",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_flux_ksp_type": "preonly",
    "fieldsplit_scalar_ksp_type": "preonly",
}
# The flux block is a mass matrix, so its diagonal gives a sparse Schur complement.
_FLUX = {
    **_SCHUR,
    "ksp_gmres_restart": 60,
    "pc_fieldsplit_schur_fact_type": "full",
    "fieldsplit_flux_pc_type": "jacobi",
    **_under("fieldsplit_scalar", _MULTIGRID),
}
# ILU(0) on each rank smooths at cell Peclet numbers at which Gauss-Seidel diverges.
_SWEEPS = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "bjacobi"}
# The matrices of degree 1 are small, so a careful cycle on them costs little.
_CYCLE = {
    **_MULTIGRID,
    "ksp_type": "preonly",
    "pc_gamg_aggressive_coarsening": 0,
    **_under("mg_levels", _SWEEPS | {"ksp_max_it": 2}),
}
# `flow_blocks.py` gives these solvers their matrices.
_FLOW = {
    **_SCHUR,
    "ksp_gmres_restart": 150,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
    "ksp_max_it": 450,
    "pc_fieldsplit_schur_fact_type": "upper",
    **_under("fieldsplit_flux", {"pc_type": "mg", "pc_mg_levels": 2, "pc_mg_galerkin": "both"}),
    **_under("fieldsplit_flux_mg_levels", _SWEEPS),
    **_under("fieldsplit_flux_mg_coarse", _CYCLE),
    "fieldsplit_scalar_pc_type": "python",
    **_under("fieldsplit_scalar_mass", {"ksp_type": "preonly", "pc_type": "bjacobi"}),
    **_under("fieldsplit_scalar_laplacian", _CYCLE),
}


@dataclass(frozen=True)
class Methods:
    """Lists PETSc option sets for matrices on one space, the most promising first.

    `kept` are the owned dofs that the matrices have rows for, if not all.
    """

    space: fem.FunctionSpace
    preference: str = "auto"
    overrides: Mapping[str, Any] = field(default_factory=dict)
    kept: Indices | None = field(default=None, compare=False)

    @property
    def comm(self) -> MPI.Comm:
        return self.space.mesh.comm

    @cached_property
    def components(self) -> Components:
        whole = components_of(self.space)
        return whole if self.kept is None else replace(whole, labels=whole.labels[self.kept])

    @cached_property
    def scalar_parts(self) -> list[int]:
        """The components of a mixed space that are scalar Lagrange fields, as a pressure is."""
        if not self.space.ufl_element().is_mixed:
            return []
        return [
            component
            for component, leaf in enumerate(leaves_of(self.space))
            if len(leaf.component()) == 1
            and leaf.value_size == 1
            and leaf.element.interpolation_ident
        ]

    @cached_property
    def saddle(self) -> Saddle | None:
        return find_saddle(self.space) if self.kept is None else None

    @cached_property
    def integrals(self) -> Array:
        """Of each owned basis function, summed over its entries. Collective."""
        test = ufl.TestFunction(self.space)
        form = sum(test[k] for k in range(len(test))) * ufl.dx(domain=self.space.mesh)
        vector = fem.assemble_vector(compile_form(form))
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: owned_size(self.space)].copy()

    @cached_property
    def analyses(self) -> WeakValueDictionary[Hashable, Any]:
        """What the live multifrontal solvers know of each pattern, so that they share it."""
        return WeakValueDictionary()

    @property
    def unknowns(self) -> int:
        return int(self.space.dofmap.index_map.size_global * self.space.dofmap.index_map_bs)

    @property
    def _dimension(self) -> int:
        return int(self.space.mesh.topology.dim)

    @cached_property
    def _rows(self) -> int:
        """Collective if only some dofs are kept."""
        return self.unknowns if self.kept is None else self.comm.allreduce(len(self.kept))

    @property
    def _is_small(self) -> bool:
        limits = _SERIAL_LIMIT if self.comm.size == 1 else _REDUNDANT_LIMIT
        return self._rows <= limits[self._dimension]

    @property
    def prefers_direct(self) -> bool:
        if self.preference == "auto":
            return self.unknowns <= _DIRECT_LIMIT[self._dimension]
        return self.preference == "direct"

    def is_cellwise(self, matrix: PETSc.Mat) -> bool:
        """Whether no entry can join two cells, as in a discontinuous mass matrix. Collective."""
        element = self.space.ufl_element()
        if element.is_mixed or not element.discontinuous:
            return False
        return matrix.getInfo()["nz_used"] <= self._rows * self.space.element.space_dimension

    def candidates(
        self, *, symmetric: bool, positive_diagonal: bool, cellwise: bool = False
    ) -> list[Options]:
        krylov = "cg" if symmetric and positive_diagonal else "gmres"
        if "pc_type" in self.overrides:
            factors = self.overrides["pc_type"] in ("lu", "cholesky")
            return [{"ksp_type": "preonly" if factors else krylov, **self.overrides}]
        found = self._direct(symmetric, positive_diagonal)
        if not self.prefers_direct:
            if self.saddle is not None and not self.saddle.is_flow:
                found.insert(0, _FLUX)
            elif positive_diagonal:
                found.insert(0, {"ksp_type": krylov, **_MULTIGRID})
            elif self.saddle is not None:
                found.insert(0, _FLOW)
        if positive_diagonal and not self.overrides:
            is_solid = self.preference == "auto" and self._dimension == 3 and self.saddle is None
            if is_solid and symmetric and not self.prefers_direct:
                found.insert(0, INCOMPLETE)
            if cellwise:
                found.insert(0, _CELLWISE)
        # A failure under the user's options is reported, not worked around.
        return [{**found[0], **self.overrides}] if self.overrides else found

    def solver_bytes(self) -> float:
        """Roughly what one set-up solver holds on each rank."""
        unknowns, ranks, dimension = self.unknowns, self.comm.size, self._dimension
        per_row = {1: 1.5, 2: 2.4, 3: 3.8}[dimension] * self.space.element.space_dimension
        copies = 6.0
        if self.prefers_direct:
            copies = 1 + {1: 2, 2: math.log2(unknowns + 1) / 2, 3: unknowns ** (1 / 3)}[dimension]
            ranks = 1 if self._is_small else ranks
        return 12 * per_row * copies * unknowns / ranks + 20_000

    def _direct(self, symmetric: bool, positive_diagonal: bool) -> list[Options]:
        kind = "cholesky" if symmetric else "lu"
        serial: Options = {"pc_type": kind, "pc_factor_mat_ordering_type": "nd"}
        # Ours takes no options, so the user's are for PETSc's or for MUMPS.
        is_meant = self._dimension < 3 and any(
            self.comm.size == 1 or name.startswith("redundant_") for name in self.overrides
        )
        if self.comm.size > 1:
            serial = {"pc_type": "redundant"} | _under("redundant", serial)
        found = []
        # Neither PETSc's own factorisation nor ours pivots across the whole matrix.
        if positive_diagonal and (self._is_small or is_meant):
            found.append(serial)
        elif positive_diagonal and not self.overrides:
            found.append(MULTIFRONTAL)
        if PETSc.Sys.hasExternalPackage("mumps"):
            mumps = {"pc_factor_mat_solver_type": "mumps"}
            found += [
                {"pc_type": kind, **mumps, "mat_mumps_icntl_14": 60},
                {"pc_type": "lu", **mumps, "mat_mumps_icntl_14": 400},
            ]
        elif PETSc.Sys.hasExternalPackage("superlu_dist"):
            found.append({"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"})
        else:
            found.append(serial)
        return [{"ksp_type": "preonly", **options} for options in found]
