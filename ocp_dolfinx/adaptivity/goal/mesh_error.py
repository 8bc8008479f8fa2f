"""Where on the mesh the optimal cost changes when the elements gain a degree.

With the optima x and x+ of state, adjoint and control, the trapezoidal rule gives

    J(x+) - J(x) = (L'(x) + L'(x+)) (x+ - x) / 2 + L(x) - J(x),

exactly if the Lagrangian L is quadratic. L'(x) holds the three residuals (Becker, Kapp and
Rannacher). L'(x+) vanishes but for the reactions at Dirichlet values and active bounds, which so
give the terms for interpolated boundary values and those of Vexler and Wollner. L(x) differs from
J(x) as it has better data and quadrature.
"""

import numpy as np
import ufl
from dolfinx import fem

from ...assembly.workspace import Workspace
from ...controls.admissible_set import FeasibleSet
from ...fields.dofs import owned_size
from ...model.constraints import Integral
from ...runtime.parallel import Array
from ...runtime.scratch import empty
from ...solving.open_problem import Opened
from .enriched import Enriched
from .lagrangian import Primal, adjoint_residuals, latest, state_residuals
from .optimum import Optimum
from .spaces import Nesting, Tally, shared_out


class MeshError:
    """Lifts the `poor` optimum into the spaces of the open problem `opened`. All is collective."""

    def __init__(self, poor: Optimum, opened: Opened, workspace: Workspace) -> None:
        self._poor = poor
        pairs = zip(
            *([p.state, *p._functions] for p in (poor.problem, opened.problem)), strict=True
        )
        self._state, *self._controls = (
            Nesting(old.function_space, new.function_space, workspace) for old, new in pairs
        )
        controls = opened.reduced.controls
        self.control = empty(controls.metric.size)
        for part, nesting, series, rows in zip(
            controls.parts,
            self._controls,
            poor.solution.controls,
            controls.metric.split(self.control),
            strict=True,
        ):
            for row, values in zip(rows, series.values, strict=True):
                row[:] = part.restrict(nesting.lift(values[: owned_size(series.space)]))

    def by_cell(self, rich: Optimum, enriched: Enriched) -> tuple[Array, Array]:
        """The shares of state and adjoint, and those of the controls."""
        reduced, old = rich.reduced, latest(self._poor.reduced, self._poor.control)
        equation, lengths, lift = reduced.equation, reduced.clock.lengths, self._state.lift
        new, tally = latest(reduced, rich.control), Tally(self._state)
        stages, adjoints = np.empty_like(equation.stages), np.empty_like(equation.adjoints)
        for step in range(len(lengths)):
            stages[step] = lift(old.stages[step])
            adjoints[step] = lift(self._poor.reduced.equation.adjoints[step])
        starts = [None if start is None else lift(start) for start in old.starts]

        def weigh_state(step: int, residual: Array) -> None:
            # Half of p+ - p is the trapezoidal rule's, and p itself is that of L(x).
            tally.add(-lengths[step] / 2 * residual, equation.adjoints[step] + adjoints[step])

        lifted = state_residuals(reduced, Primal(self.control, starts, stages), weigh_state)

        # Where a control sets the state, its own change is counted with the control.
        def weigh_adjoint(step: int, residual: Array) -> None:
            values = new.stages[step].copy()
            for part in equation.boundary.controlled:
                values[part.dofs] = part.values(step, lifted.controls(step))
            tally.add(lengths[step] / 2 * residual, values - stages[step])

        ends = list(new.starts)
        for index, part in equation.controlled_starts.items():
            ends[index] = part.values(0, lifted.controls(0))
        derivatives, forces = [], self._integral_forces(rich)
        for state, multipliers in ((lifted, adjoints), (reduced.state, equation.adjoints)):
            slopes, derivative = adjoint_residuals(
                reduced, state, multipliers, forces, weigh_adjoint
            )
            derivatives.append(derivative)
            for slope, start, end in zip(slopes, starts, ends, strict=True):
                if slope is not None and start is not None and end is not None:
                    tally.add(slope / 2, end - start)
        cells = tally.by_cell() + self._data_in_costs(enriched)
        return cells, self._controls_by_cell(rich, *derivatives)

    def _data_in_costs(self, enriched: Enriched) -> Array:
        poor = self._poor
        space = fem.functionspace(poor.problem.mesh, ("DG", 0))
        test, cells = ufl.TestFunction(space), np.zeros(owned_size(space))
        nodes = {"cost": None, "initial_cost": 0, "final_cost": poor.reduced.clock.steps}
        for role, cost in poor.problem._forms().items():
            if role in nodes:
                change = enriched.with_old_unknowns(cost) - poor.problem._prepared(cost)
                integrals = [
                    i.reconstruct(
                        integrand=i.integrand() * (ufl.avg(test) if is_interior else test)
                    )
                    for i in change.integrals()
                    for is_interior in [i.integral_type() == "interior_facet"]
                ]
                cells += poor.assembled(ufl.Form(integrals), nodes[role])
        return shared_out(space, cells)

    def _integral_forces(self, rich: Optimum) -> Array:
        """A bound on an integral holds at both optima, so its term would cancel between cells."""
        constraints = rich.reduced.constraints
        pairs = zip(constraints.parts, constraints.split(rich.forces), strict=True)
        return constraints.joined([rows * isinstance(c.stated, Integral) for c, rows in pairs])

    def _controls_by_cell(self, rich: Optimum, *derivatives: Array) -> Array:
        reduced, cells = rich.reduced, []
        arrays = map(reduced.controls.metric.split, (self.control, rich.control, *derivatives))
        for part, feasible, nesting, old, new, *slopes in zip(
            reduced.controls.parts, reduced.admissible.parts, self._controls, *arrays, strict=True
        ):
            tally, metric = Tally(nesting), feasible.metric
            means = (slopes[0] + slopes[1]) / 2 - _budget_force(feasible, new, slopes[1])
            if feasible.sparsity:
                secants = np.divide(abs(new) - abs(old), new - old, out=0 * new, where=new != old)
                means += feasible.sparsity * np.outer(metric.weights, metric.volumes) * secants
            for slope, change in zip(means, new - old, strict=True):
                tally.add(part.expand(slope), part.expand(change))
            cells.append(tally.by_cell())
        return np.sum(cells, axis=0)


def _budget_force(feasible: FeasibleSet, control: Array, derivative: Array) -> Array | float:
    """The part of the derivative that a `Budget` balances. It would cancel between cells too."""
    limits, metric = feasible.limits, feasible.metric
    if limits is None:
        return 0.0
    free = (feasible.lower < control) & (control < feasible.upper)
    if feasible.sparsity:
        free &= control != 0
    slope = feasible.whole(control).slope(derivative)
    force, room = (limits.integrals(free * x) for x in (slope / metric.scaling, limits.direction))
    return np.divide(force, room, out=0 * room, where=room > 0) * limits.direction * metric.scaling
