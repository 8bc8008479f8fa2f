"""The discrete state equation and its adjoint."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ..algebra.operator import Operator
from ..algebra.solver_choice import Methods
from ..assembly.assembler import Assembler
from ..assembly.equation_form import EquationForm
from ..assembly.split_form import ByUnknown, fixed_matrix, summed
from ..assembly.workspace import Workspace
from ..fields.dofs import assign, owned_size
from ..forms.leaves import contains
from ..forms.rewriting import derivative
from ..forms.splitting import split
from ..model.schemes import Scheme
from ..runtime.errors import InputError, SolveError
from ..runtime.parallel import Array, anywhere
from ..runtime.scratch import empty
from .boundary import Boundary
from .controlled_values import ControlledValues
from .enclosed import check_balance, check_controls
from .initial_state import InitialState
from .newton import Accuracy
from .step_solver import StepSolver, Varying
from .sweeps import Collector, Controls, Slopes, Sweeps, Trajectory
from .time_loop import March, StepHook


class Dynamics(NamedTuple):
    """`inertia` has the mass and damping forms by name, and `starts` the initial values.

    `formulas` has, for each start, its UFL in the controls or None. A stationary equation has no
    inertia, and one start: the guess for Newton's method.
    """

    scheme: Scheme
    inertia: dict[str, ufl.Form]
    starts: dict[str, Any]
    formulas: Sequence[Any]


class StateEquation:
    """Holds the stages and adjoints of the latest sweeps, which are the next ones' guesses."""

    def __init__(
        self,
        residual: ufl.Form,
        unknowns: Sequence[fem.Function],
        boundary: Boundary,
        dynamics: Dynamics,
        methods: Methods,
        workspace: Workspace,
        memory: float,
        on_step: StepHook,
    ) -> None:
        self.boundary, self.clock, self._comm = boundary, workspace.clock, methods.comm
        self._workspace, self._zeros = workspace, np.zeros(owned_size(methods.space))
        self.form = EquationForm(residual, unknowns, workspace, "residual")
        inertia = [self._inertia(form, role) for role, form in dynamics.inertia.items()]
        march = March(self.clock, dynamics.scheme, len(dynamics.starts), inertia, on_step)
        self.order = len(dynamics.starts)
        self._starts: list[Array | None] = [None] * len(dynamics.starts)
        self.controlled_starts: dict[int, ControlledValues] = {}
        self._open_starts(dynamics, residual)
        driven = np.concatenate([boundary.dofs[:0], *(part.dofs for part in boundary.controlled)])
        staged = boundary.dofs if 0 in self.controlled_starts else driven
        self.sweeps = Sweeps(march, boundary.dofs, staged, driven, methods, workspace)
        self.solver = StepSolver(
            march, self.form.matrices[0], boundary.dofs, methods, workspace, memory
        )
        self._jacobian = workspace.assembler(derivative(self.form.rest_form, unknowns[0]))
        self._scratch: Operator | None = None
        if not (inertia or self.form.matrices[0] or self._jacobian):
            raise InputError("the state does not appear in the state equation (residual)")

        def read_boundary() -> None:
            boundary.read(march, None if 0 in self.controlled_starts else self._starts[0])

        start = [lambda: self._starts[0]] * (march.rings and 0 not in self.controlled_starts)
        workspace.follow([*boundary.inputs, *start], read_boundary)
        self.stages = empty((self.clock.steps, len(self._zeros)))
        self.adjoints = np.empty_like(self.stages)
        self.reset()

    @property
    def varies(self) -> bool:
        """Whether the Jacobian changes with the state, the control or the time."""
        return self._jacobian is not None

    @property
    def forms(self) -> list[EquationForm]:
        """All through which the controls act."""
        parts = [*self.boundary.controlled, *self.controlled_starts.values()]
        return [self.form, *(part.form for part in parts)]

    def has_effect(self, control: int) -> bool:
        """Collective."""
        own, matrix = 1 + control, self.form.matrices[1 + control]
        if self.form.paired[own] or any(f.matrices[own] or f.paired[own] for f in self.forms[1:]):
            return True
        if matrix is None:
            return False
        effect = matrix(np.random.default_rng(0).random(matrix.matrix.getLocalSize()[1]))
        return anywhere(self._comm, np.delete(effect, self.boundary.dofs).any())

    def reset(self) -> None:
        """Forget the latest sweeps, so that the next finds the solution that a new solver would."""
        self._is_cold, self._good = True, None
        if self.varies and not self.sweeps.march.inertia:
            self.solver.destroy()

    def keep(self) -> None:
        """From now on, Newton's method starts from this stationary state, not from a trial's."""
        if self.varies and not self.sweeps.march.inertia:
            self._good = self.stages[0].copy()

    def solve(self, controls: Controls, share: float, nodes: Collection[int]) -> Trajectory:
        for index, part in self.controlled_starts.items():
            self._starts[index] = part.values(0, controls(0))
        is_cold, self._is_cold = self._is_cold, False
        if is_cold:
            self.stages[:], self.adjoints[:] = self._starts[0], 0.0
        elif self._good is not None:
            self.stages[0] = self._good
        predictor, form = _Predictor(self.stages), self.form
        self.solver.sweep += 1

        def stage(step: int, inertia: Array | None) -> Array:
            values = [None, *controls(step)]
            form.place(values)
            terms = [form.linear(values), form.load(step)]
            if not self.varies:
                terms.append(form.rest_at(step))
            load, rhs = summed(terms), self._zeros if inertia is None else inertia
            rhs = rhs if load is None else np.subtract(rhs, load, out=load)
            varying = self._varying(form.rest, form.unknowns[0], step) if self.varies else None
            boundary = self.boundary.values(step, values[1:])
            if varying is None and self.solver.is_direct(step):
                self.stages[step] = self.solver.solve(
                    step, rhs, None, Accuracy(0), boundary=boundary
                )
            else:
                found = self._iterate(step, rhs, boundary, varying, predictor.guess(step), share)
                predictor.store(step, found)
            if self.solver.floating and (is_cold or not share):
                if is_cold and not step:
                    check_controls(self.solver, self.boundary, controls(0), self._zeros)
                check_balance(self.solver, step, rhs, self.stages[step], varying)
            return self.stages[step]

        trajectory = Trajectory(self.stages, {}, controls)
        return self.sweeps.forward("state", self._starts, stage, trajectory, nodes)

    def adjoint(
        self, state: Trajectory, slopes: Sequence[Slopes], share: float, collector: Collector
    ) -> None:
        """Fill `adjoints`, and hand the derivative by the controls to the collector."""
        predictor, form = _Predictor(self.adjoints), self.form

        def solve(step: int, rhs: Array) -> tuple[Array, list[ByUnknown]]:
            if form.rest is not None:
                form.place(state.at_stage(step))
            varying = self._varying(form.paired[0], form.multiplier, step) if self.varies else None
            outright = varying is None and self.solver.is_direct(step)
            adjoint = self.solver.solve(
                step,
                rhs,
                None if outright else predictor.guess(step),
                Accuracy(share, self.adjoints[step]),
                varying=varying,
                transpose=True,
            )
            if outright:
                self.adjoints[step] = adjoint
            else:
                predictor.store(step, adjoint)
            pulls: list[ByUnknown] = [negated(form.pulls(step, adjoint))]
            if self.boundary.controlled:
                left = rhs - self.solver.apply(step, adjoint, varying, True)
                controls = state.controls(step)
                pulls += [
                    part.pulls(step, controls, left[part.dofs]) for part in self.boundary.controlled
                ]
            return adjoint, pulls

        by_start = self.sweeps.backward("adjoint", slopes, solve, collector)
        for index, part in self.controlled_starts.items():
            sensitivity = self._zeros if by_start[index] is None else by_start[index]
            assert sensitivity is not None
            collector.once(part.pulls(0, state.controls(0), sensitivity))

    def nodal_states(self) -> Array:
        """A new array with the latest state at the start and at the end of each step."""
        if not self.sweeps.march.inertia:
            return self.stages.copy()
        return self.sweeps.all_nodes(self._starts, self.stages)

    def _iterate(
        self,
        step: int,
        rhs: Array,
        boundary: Array | None,
        varying: Varying | None,
        guess: Array,
        share: float,
    ) -> Array:
        # An extrapolated guess can leave the region where Newton's method works, and the
        # linearised equation can be singular until the boundary values are in.
        safe = self.stages[step - 1] if step else self._starts[0]
        assert safe is not None
        attempts, failure = [(guess, varying is not None)], None
        while attempts:
            start, is_gradual = attempts.pop(0)
            try:
                return self.solver.solve(
                    step,
                    rhs,
                    start.copy(),
                    Accuracy(share, self.stages[step]),
                    boundary=boundary,
                    varying=varying,
                    is_gradual=is_gradual,
                )
            except SolveError as error:
                if failure is None and varying is not None:
                    values = 0.0 if boundary is None else boundary
                    if anywhere(self._comm, (safe != guess).any()):
                        attempts.append((safe, True))
                    if anywhere(self._comm, (safe[self.boundary.dofs] != values).any()):
                        attempts.append((safe, False))
                failure = failure or str(error)
        if varying is not None and not self.sweeps.march.inertia and self._good is None:
            failure = f"{failure} (Newton's method starts from the values in the state function)"
        raise SolveError(failure)

    def _varying(self, term: Assembler | None, unknown: fem.Function, step: int) -> Varying:
        time = self.clock.stage_times[step]

        def apply(values: Array) -> Array:
            assert term is not None
            assign(unknown, values)
            return term.local(time)

        def jacobian(values: Array) -> Operator:
            assert self._jacobian is not None
            assign(unknown, values)
            if self._scratch is None:
                self._scratch = self._workspace.own(self._jacobian.operator(time))
                return self._scratch
            return self._jacobian.operator(time, self._scratch)

        return Varying(apply, jacobian)

    def _inertia(self, form: ufl.Form, role: str) -> Operator:
        state, *controls = self.form.unknowns
        parts = split(form, [state], self.clock.varies)
        if (
            parts.constant.empty()
            and parts.rest.empty()
            and not any(contains(form, u) for u in controls)
        ):
            matrix = fixed_matrix(derivative(form, state), self._workspace, f"{role} form")
            assert matrix is not None
            return matrix
        raise InputError(f"the {role} form must be linear in the state, and free of t and u")

    def _open_starts(self, dynamics: Dynamics, residual: ufl.Form) -> None:
        workspace, unknowns = self._workspace, self.form.unknowns
        for index, (role, given) in enumerate(dynamics.starts.items()):
            if (formula := dynamics.formulas[index]) is not None:
                dx, every = ufl.dx(domain=residual.ufl_domain()), np.arange(len(self._zeros))
                at_start = workspace.at(self.clock.grid[0])
                self.controlled_starts[index] = ControlledValues(
                    formula, (), dx, every, unknowns, at_start, role
                )
                continue
            initial = InitialState(given, role, unknowns[0], residual, self.boundary.dofs)

            def update(index: int = index, initial: InitialState = initial) -> None:
                for control in unknowns[1:]:  # the projection's coefficients may depend on them
                    assign(control, 0.0)
                self._starts[index] = initial.values(workspace)

            workspace.follow(initial.inputs, update)


def negated(parts: ByUnknown) -> ByUnknown:
    """In place."""
    return [part if part is None else np.negative(part, out=part) for part in parts]


class _Predictor:
    """Guesses a step's value from its last one, and from how the steps before it have moved."""

    def __init__(self, trajectory: Array) -> None:
        self._trajectory = trajectory
        self._moves: list[Array] = []

    def guess(self, step: int) -> Array:
        guess = self._trajectory[step].copy()
        if self._moves:
            guess += 2 * self._moves[1] - self._moves[0] if self._moves[1:] else self._moves[0]
        return guess

    def store(self, step: int, value: Array) -> None:
        self._moves = [*self._moves[-1:], value - self._trajectory[step]]
        self._trajectory[step] = value
