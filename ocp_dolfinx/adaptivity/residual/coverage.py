"""Which problems the estimator covers. For any other it says why not, and gives no number."""

from typing import NoReturn

import basix
import numpy as np
import ufl
from dolfinx import fem

from ...assembly.boundary_values import fixed_dofs
from ...forms.leaves import contains, is_uniform, terminals, uniform_value
from ...meshes.domain import boundary_facets
from ...model.admissible import Box, Budget
from ...model.problem import Problem
from ...model.schemes import ThetaScheme
from ...runtime.errors import InputError
from ...runtime.parallel import anywhere
from ...solving.opening import regions_of_control
from .optimality import OptimalitySystem, joined
from .sites import Term
from .strong_form import argument_order

NO_DIFFUSION = "each component of the state needs a second-order term with a positive coefficient"
NO_WEIGHT = "the cost needs a term alpha u^2 with a positive alpha"
NO_CAPACITY = "with a final_cost, each component of the state needs a time derivative"


def refuse(reason: str) -> NoReturn:
    raise InputError(f'the error of this problem cannot be estimated: {reason}; try goal="cost"')


def check_estimable(problem: Problem) -> None:
    """Raise InputError, before any solve, if `estimate` does not cover the problem. Collective."""
    covered_system(problem)


def covered_system(problem: Problem) -> OptimalitySystem:
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not a {type(problem).__name__}")
    _check_kind(problem)
    _check_state(problem)
    for role, form in problem._forms().items():
        _check_integrals(role, form)
    system = OptimalitySystem(problem)
    _check_equations(system)
    if not problem._controls[0].space.ufl_element().is_real:
        _check_control(system)
    return system


def _check_kind(problem: Problem) -> None:
    time, controls = problem.time, problem._controls
    kinds = {
        "several controls": len(controls) > 1,
        "a Dirichlet control": any(value is not None for value in problem._controlled_values()),
        "a control in the initial state": controls[0].is_initial,
        "sensors": problem.sensors,
        "constraints on the state": problem.constraints,
        "an initial_cost": problem.initial_cost is not None,
        "a control in the final_cost": problem.final_cost is not None
        and contains(problem.final_cost, controls[0].function),
        "second order in time": time is not None and time.order > 1,
        "a time scheme of its own": time is not None and not isinstance(time.scheme, ThetaScheme),
        "a set of its own": not all(isinstance(given, Box | Budget) for given in controls[0].sets),
    }
    for kind, is_present in kinds.items():
        if is_present:
            refuse(f"it has {kind}")
    if problem.cost is None:
        refuse(NO_WEIGHT)


def _check_state(problem: Problem) -> None:
    space, mesh = problem.state.function_space, problem.mesh
    element = space.ufl_element()
    if element.is_mixed:
        refuse("the state is in a mixed space, and the estimator is for Lagrange elements")
    if element.element_family != basix.ElementFamily.P or element.discontinuous:
        refuse("the state is not in a continuous Lagrange space")
    if len(space.value_shape) > 1:
        refuse("the state is a tensor, not a scalar or a vector")
    if mesh.topology.cell_type.name in ("prism", "pyramid"):
        refuse(f"{mesh.topology.cell_type.name} cells have facets of two shapes")
    outer = fem.locate_dofs_topological(space, mesh.topology.dim - 1, boundary_facets(mesh))
    fixed_nodes = fixed_dofs(problem.bcs) // space.dofmap.index_map_bs
    if anywhere(mesh.comm, not np.isin(fixed_nodes, outer).all()):
        refuse("a Dirichlet condition fixes the state inside the domain")


def _check_integrals(role: str, form: ufl.Form) -> None:
    for integral in form.integrals():
        if integral.integral_type() not in ("cell", "exterior_facet"):
            kind = integral.integral_type().replace("_", " ")
            refuse(f"the {role} has {kind} integrals; only dx and ds are covered")
    for leaf in terminals(form):
        if isinstance(leaf, fem.Function) and leaf.ufl_element().is_quadrature:
            refuse(f"{leaf.name!r} in the {role} is known at quadrature points only")


def _check_equations(system: OptimalitySystem) -> None:
    for name, parts in (("state", system.state), ("adjoint", system.adjoint)):
        for integral in joined(*parts).integrals():
            order = argument_order(integral.integrand())
            if order > 1:
                refuse(f"the {name} equation has second derivatives of the test function")
            if order and integral.integral_type() != "cell":
                refuse(f"the {name} equation differentiates the test function on the boundary")
    _check_positive(system, system.diffusion, system.components, NO_DIFFUSION)
    if not system.final.empty():
        for integral in joined(system.final, system.mass).integrals():
            if integral.integral_type() != "cell" or argument_order(integral.integrand()):
                refuse(
                    "derivatives or boundary integrals in the final_cost or its mass form put the "
                    "adjoint's final value outside L2"
                )
        _check_positive(system, system.capacity, system.components, NO_CAPACITY)


def _check_control(system: OptimalitySystem) -> None:
    problem = system.problem
    integrals = joined(*system.gradient).integrals()
    if any(argument_order(integral.integrand()) for integral in integrals):
        refuse("the forms contain derivatives of the control")
    if (
        len({i.integral_type() for i in integrals}) > 1
        or len(regions_of_control(problem, problem._controls[0])) > 1
    ):
        refuse("the control appears both in cells and on the boundary")
    _check_positive(system, system.weight, problem._controls[0].space.value_size, NO_WEIGHT)


def _check_positive(system: OptimalitySystem, terms: list[Term], count: int, reason: str) -> None:
    """Coefficients that vary are left to be checked when their values are known."""
    for column in range(count):
        factors = [term.expression for term in terms if term.column == column]
        known = all(is_uniform(factor) and not system.varies(factor) for factor in factors)
        if known and not any(uniform_value(factor) > 0 for factor in factors):
            refuse(reason)
