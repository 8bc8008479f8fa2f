"""The same problem with elements of one degree more."""

from typing import Any

import basix
import ufl
from dolfinx import fem

from ...fields.elements import degree_of
from ...fields.interpolation import Interpolator
from ...forms.leaves import contains, is_on
from ...forms.rewriting import derivative, map_form, prepare
from ...model.admissible import Box
from ...model.control import Control, StatedControl
from ...model.data import Data
from ...model.problem import Problem
from .bounds import bernstein_box
from .restating import Restatement, is_field
from .spaces import richer


class _Derived(Problem):
    """Made from a problem that has been checked. It may have elements that users cannot give."""

    def __post_init__(self) -> None:
        pass


class Enriched(Restatement):
    """State, controls, interpolated data and quadrature all gain a degree."""

    _kind = _Derived

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._spaces: dict[tuple[Any, str], fem.FunctionSpace] = {}
        old = problem.state
        state = fem.Function(self._space(old.function_space), name=old.name)
        state.x.array[:] = Interpolator(state.function_space).formula(old)()
        test = problem.residual.arguments()[0]
        self._new = {old: state, test: ufl.TestFunction(state.function_space)}
        for control in problem._controls:
            space = self._space(control.space, "bernstein" if _needs_signs(control) else "unset")
            self._new[control.function] = Control(
                space, constant_in_time=control.is_constant, name=control.name
            )
        self._degree = max(degree_of(f.ufl_function_space()) for f in self._new.values())
        self._jacobian = derivative(problem._prepared(problem.residual), old)

    def form(self, form: ufl.Form) -> ufl.Form:
        integrals = []
        for integral in super().form(form).integrals():
            stated = integral.metadata()
            degree = stated.get("quadrature_degree") if "quadrature_rule" not in stated else None
            raised = (
                {} if degree is None else {"quadrature_degree": max(degree + 2, 2 * self._degree)}
            )
            integrals.append(integral.reconstruct(metadata=raised))
        return ufl.Form(integrals)

    def with_old_unknowns(self, form: ufl.Form) -> ufl.Form:
        """Only data and quadrature gain. The result is prepared."""
        form = prepare(self.form(form), self._degree)
        return map_form(form, lambda e: ufl.replace(e, {n: o for o, n in self._new.items()}))

    def _space(self, space: fem.FunctionSpace, variant: str = "unset") -> fem.FunctionSpace:
        key = space.ufl_element(), variant
        if key not in self._spaces:
            element = richer(key[0], basix.LagrangeVariant[variant])
            self._spaces[key] = fem.functionspace(space.mesh, element)
        return self._spaces[key]

    def _set(self, given: Any, control: StatedControl) -> Any:
        given, clock = super()._set(given, control), self._clock
        if not (isinstance(given, Box) and _needs_signs(control)):
            return given
        is_at_start = control.is_initial and not control.is_constant
        spaces = self._space(control.space), self._space(control.space, "bernstein")
        return bernstein_box(
            given, *spaces, clock, clock.grid[:1] if is_at_start else clock.stage_times
        )

    def _new_data(self, data: Data) -> Data:
        source, space = data.source, data.function_space
        if not is_field(source) or not is_on(self._old.mesh, data):
            return data
        element = space.ufl_element()
        # Points inside the cells stay clear of jumps between them.
        is_broken = not element.is_mixed and not element.is_real and element.discontinuous
        space = self._space(space, "gl_centroid" if is_broken else "unset")
        return Data(space, self._value(source, space), name=data.name)

    def _in_forms(self, data: Data) -> Any:
        new = super()._in_forms(data)
        if new is data or data.ufl_shape or not contains(self._jacobian, data):
            return new
        # Beside a jump, the interpolant of a conductivity can overshoot to the wrong sign.
        return ufl.conditional(new * data > 0, new, data)


def _needs_signs(control: StatedControl) -> bool:
    """Beyond degree 1, nodal values bound nothing: a vertex has no weight in an integral.

    The Bernstein polynomials are positive, so bounds on their coefficients hold everywhere.
    """
    is_bounded = control.sparsity or any(isinstance(given, Box) for given in control.sets)
    is_simplex = control.space.mesh.topology.cell_name() in ("triangle", "tetrahedron")
    return bool(is_bounded and is_simplex and control.space.ufl_element().embedded_superdegree)
