from dataclasses import replace
from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem import Constant, Function, functionspace
from l_shape import l_shape, l_shaped_mesh
from ufl import TestFunction, avg, div, dot, grad, inner, jump, pi, sin

import ocp_dolfinx as ocp
from ocp_dolfinx.adaptivity.estimate import estimate
from ocp_dolfinx.adaptivity.residual import stages
from ocp_dolfinx.adaptivity.residual.coverage import check_estimable
from ocp_dolfinx.forms import jit
from tests.support.launch import on_ranks


def compile_form(form):
    """Optimising the long hand-written forms would take far longer than running them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jit, "_COMPILER_FLAGS", ["-O0"])
        return jit.compile_form(form)


def square(n, comm=MPI.COMM_SELF, **options):
    return ocp.Domain(dmesh.create_unit_square(comm, n, n, **options))


def by_cell(mesh, cells=0, sides=None, boundary=()):
    """Integrate densities cell by cell. `boundary` holds pairs of a density and its measure."""
    w, h = TestFunction(functionspace(mesh, ("DG", 0))), ufl.CellDiameter(mesh)
    form = cells * w * mesh.dx(degree=6)
    if sides is not None:
        form += sides * avg(h**3 * w) * mesh.dS(degree=6)
    for density, measure in boundary:
        form += h**3 * density * w * measure
    return fem.assemble_vector(compile_form(form)).array.copy()


def heat(mesh, degree=1, control=("Lagrange", 1), steps=4, shape=lambda t: 1 + t, **options):
    """y = shape(t) sin(pi x) sin(pi y). Crank-Nicolson makes no error for the default shape."""
    V, U = functionspace(mesh, ("Lagrange", degree)), functionspace(mesh, control)
    y, u, v = Function(V), Function(U), TestFunction(V)
    x, t, dx = ufl.SpatialCoordinate(mesh), Constant(mesh, 0.0), mesh.dx(degree=6)
    time, wave = ufl.variable(t), sin(pi * x[0]) * sin(pi * x[1])
    y_, p_ = shape(time) * wave, (shape(1.0) - shape(time)) * wave
    f = ufl.diff(y_, time) + 2 * pi**2 * y_ + p_
    y_d = y_ + ufl.diff(p_, time) - 2 * pi**2 * p_
    problem = ocp.Problem(
        state=y,
        control=u,
        residual=(inner(grad(y), grad(v)) - (f + u) * v) * dx,
        cost=((y - y_d) ** 2 + u**2) / 2 * dx,
        bcs=[ocp.dirichlet(V)],
        time=ocp.Evolution(t, end=1.0, steps=steps, initial=y_, **options),
    )
    return problem, (y_, p_, -p_)


def true_error(solution, exact):
    fields = (solution.state, solution.adjoint, solution.control)
    return np.linalg.norm([ocp.error(f, e) for f, e in zip(fields, exact, strict=True)])


@pytest.mark.parametrize("degree, sizes", [(1, (4, 8, 16, 32)), (2, (2, 4, 8, 16))])
def test_the_estimate_follows_the_error_over_four_meshes(degree, sizes):
    ratios = []
    for n in sizes:
        options = {"steps": 8, "scheme": ocp.CRANK_NICOLSON}
        problem, exact = heat(square(n), degree, ("Lagrange", degree), **options)
        solution = ocp.solve(problem, tol=1e-9)
        estimated = estimate(solution)
        assert estimated.time < 0.1 * estimated.total
        assert estimated.terms["eta_1"] < 1e-8
        ratios.append(estimated.total / true_error(solution, exact))
    assert max(ratios) < 2 * min(ratios)
    assert min(ratios) > 0.5 and max(ratios) < 4


@pytest.mark.parametrize("scheme, order", [(ocp.BACKWARD_EULER, 1), (ocp.CRANK_NICOLSON, 2)])
def test_the_time_indicator_has_the_order_and_size_of_the_time_error(scheme, order):
    indicators = []
    for steps in (16, 32):
        options = {"steps": steps, "scheme": scheme, "shape": lambda t: sin(2 * pi * t)}
        problem, exact = heat(square(24), 2, ("Lagrange", 2), **options)
        solution = ocp.solve(problem)
        indicators.append(estimate(solution).time)
        assert 0.4 < indicators[-1] / true_error(solution, exact) < 2.5
    assert np.log2(indicators[0] / indicators[1]) == pytest.approx(order, abs=0.15)


class Plant:
    """A problem with every kind of term, and its strong equations written out by hand."""

    def __init__(self, mesh, degree, cubic, theta, steps=24):
        self.mesh, self.degree, self.cubic, self.theta = mesh, degree, cubic, theta
        mesh.mark_cells("heater", lambda x: x[0] < 0.5)
        mesh.mark_cells("window", lambda x: x[1] > 0.5)
        for name, axis, value in (("left", 0, 0), ("right", 0, 1), ("low", 1, 0), ("top", 1, 1)):
            mesh.mark_boundary(name, lambda x, axis=axis, value=value: x[axis] == value)
        V = self.V = functionspace(mesh, ("Lagrange", degree))
        y, u, v = Function(V), Function(functionspace(mesh, ("DG", 0))), TestFunction(V)
        x, t = self.x, self.t = ufl.SpatialCoordinate(mesh), Constant(mesh, 0.0)
        self.A, self.b = ufl.as_matrix([[2.0, 0.5], [-0.2, 4.0]]), ufl.as_vector([1 + x[1], x[0]])
        self.f, self.g, self.y_d = 5 * x[0] * x[1] * sin(3 * t), x[1] * (1 + t), x[0] ** 2 * t**2
        self.y_0, self.y_T = x[0] ** 3, x[0] * x[1]
        residual = (
            inner(self.A * grad(y), grad(v)) + (dot(self.b, grad(y)) - self.f) * v
        ) * mesh.dx()
        residual += -u * v * mesh.dx("heater") + (3 * y - self.g) * v * mesh.ds("right")
        if cubic:
            residual += (y**3 if degree == 1 else u * y) * v * mesh.dx("heater")
        cost = (y - self.y_d) ** 2 / 2 * mesh.dx("window") + 0.1 * u**2 / 2 * mesh.dx("heater")
        self.problem = ocp.Problem(
            state=y,
            control=u,
            residual=residual,
            cost=cost + (y - x[0]) ** 2 / 2 * mesh.ds("top"),
            final_cost=(y - self.y_T) ** 2 / 2 * mesh.dx("heater"),
            bcs=[ocp.dirichlet(V, 0.0, "left")],
            admissible=ocp.Box(-0.1, 0.15),
            time=ocp.Evolution(
                t,
                times=np.linspace(0, 1, steps + 1) ** 1.3,
                initial=self.y_0,
                mass=2 * y * v * mesh.dx(),
                scheme=type(ocp.BACKWARD_EULER)(theta),
            ),
        )
        self.heater, self.window = (mesh.piecewise({r: 1}, default=0) for r in ("heater", "window"))

    def residuals(self, y, u, p, y_t, p_t, t):
        """For each equation: its cell residual, its flux, and its data on right, top and low."""
        A, b, x, heater = self.A, self.b, self.x, self.heater
        f, g, y_d = (ufl.replace(datum, {self.t: t}) for datum in (self.f, self.g, self.y_d))
        reaction, slope = (y**3, 3 * y**2) if self.degree == 1 else (u * y, u)
        state = 2 * y_t - div(A * grad(y)) + dot(b, grad(y)) - f - heater * u
        adjoint = -2 * p_t - div(A.T * grad(p) + b * p) - self.window * (y - y_d)
        if self.cubic:
            state, adjoint = state + heater * reaction, adjoint + heater * slope * p
        return {
            "y": (state, A * grad(y), 3 * y - g, 0, 0),
            "p": (adjoint, A.T * grad(p) + b * p, 3 * p, x[0] - y, 0),
        }

    def final_adjoint(self, y):
        trial, test, dx = ufl.TrialFunction(self.V), TestFunction(self.V), self.mesh.dx()
        mass = fem.assemble_matrix(compile_form(2 * trial * test * dx)).to_dense()
        load = fem.assemble_vector(compile_form(self.heater * (y - self.y_T) * test * dx)).array
        free, q = self.V.tabulate_dof_coordinates()[:, 0] > 1e-9, Function(self.V)
        q.x.array[free] = np.linalg.solve(mass[free][:, free], load[free])
        return q

    def squares(self, solution):
        """The squared terms by cell, assembled from the strong equations one step at a time."""
        mesh, theta, grid = self.mesh, self.theta, self.problem.time.grid
        dt, times = np.diff(grid), solution.control.times
        y, u, p = solution.state.values, solution.control.values, solution.adjoint.values
        y_end = solution.state[-1]
        q_end = self.final_adjoint(y_end)
        q = [q_end.x.array]
        for stage in p[::-1]:
            q.insert(0, (stage - (1 - theta) * q[0]) / theta)
        rates = [np.diff(z, axis=0) / dt[:, None] for z in (y, q)]
        rows = [theta * y[1:] + (1 - theta) * y[:-1], u, p, *rates]
        spaces = [self.V, solution.control.space, self.V, self.V, self.V]
        now, before = ([*map(Function, spaces), Constant(mesh, 0.0)] for _ in range(2))
        share = Constant(mesh, 0.0)  # of the earlier step, which is taken off

        def place(functions, step):
            for function, values in zip(functions, rows, strict=False):
                function.x.array[:] = values[step]
            functions[-1].value = times[step]

        w = TestFunction(functionspace(mesh, ("DG", 0)))
        h, n = ufl.CellDiameter(mesh), ufl.FacetNormal(mesh)
        # The mean of the diagonal of A is 3.
        scale, result = 1 / (3 * (2 * np.pi * self.degree) ** 2) ** 2, {}
        for name in "yp":
            pairs = zip(self.residuals(*now)[name], self.residuals(*before)[name], strict=True)
            cell, flux, *data = (new - share * old for new, old in pairs)
            form = h**4 * cell**2 * w * mesh.dx(degree=2 * self.degree + 2)
            form += jump(flux, n) ** 2 * avg(h**3 * w) * mesh.dS(degree=2 * self.degree)
            for datum, side in zip(data, ("right", "top", "low"), strict=True):
                form += (
                    h**3 * (dot(flux, n) + datum) ** 2 * w * mesh.ds(side, degree=2 * self.degree)
                )
            form, value, rate = compile_form(form), 0, 0
            for step, length in enumerate(dt):
                place(now, step)
                share.value = 0
                value += length * fem.assemble_vector(form).array
                if step:
                    place(before, step - 1)
                    share.value = 1
                    rate += fem.assemble_vector(form).array / (times[step] - times[step - 1])
            result |= {f"eta_{name}": scale * value, f"eta_{name}_t": scale * rate}

        y_h, u_h, p_h = now[:3]
        pull = (1 - y_h if self.cubic and self.degree == 2 else 1) * p_h
        best = ufl.max_value(-0.1, ufl.min_value(0.15, -pull / 0.1))
        form = compile_form((u_h - best) ** 2 * w * mesh.dx("heater", degree=2 * self.degree + 2))
        result["eta_1"] = 0
        for step, length in enumerate(dt):
            place(now, step)
            result["eta_1"] += length * fem.assemble_vector(form).array
        ends = (self.y_0 - solution.state[0]) ** 2
        ends += (self.heater * (y_end - self.y_T) / 2 - q_end) ** 2
        form = compile_form(ends * w * mesh.dx(degree=2 * self.degree + 2))
        return result | {"initial": fem.assemble_vector(form).array.copy()}


PLANTS = {
    "linear": (1, False, 1.0),
    "semilinear, Crank-Nicolson": (1, True, 0.5),
    "bilinear, degree 2": (2, True, 1.0),
}


@cache
def estimated_plant(name):
    plant = Plant(square(4), *PLANTS[name])
    solution = ocp.solve(plant.problem)
    return solution, estimate(solution), plant.squares(solution)


@pytest.mark.parametrize("term", ["eta_1", "eta_y", "eta_y_t", "eta_p", "eta_p_t", "initial"])
@pytest.mark.parametrize("plant", PLANTS)
def test_each_term_equals_its_strong_form(plant, term):
    _, estimated, expected = estimated_plant(plant)
    assert estimated.terms[term] > 1e-5
    assert estimated.cells[term] == pytest.approx(np.sqrt(expected[term]), rel=1e-5, abs=1e-10)
    assert estimated.terms[term] == pytest.approx(np.sqrt(expected[term].sum()), rel=1e-5)


def test_the_total_holds_every_term():
    _, estimated, expected = estimated_plant("linear")
    assert estimated.cells["total"] == pytest.approx(np.sqrt(sum(expected.values())), rel=1e-5)
    assert estimated.total == pytest.approx(np.linalg.norm(estimated.cells["total"]), rel=1e-12)


def test_long_runs_are_cut_into_windows_without_loss(monkeypatch):
    solution, whole, _ = estimated_plant("linear")
    monkeypatch.setattr(stages, "_LONGEST_WINDOW", 5)
    assert estimate(solution).terms == pytest.approx(whole.terms, rel=1e-7)


def test_estimating_leaves_the_problem_as_it_was():
    problem = estimated_plant("linear")[0].problem
    assert not problem.state.x.array.any() and not problem.control.x.array.any()
    assert problem.time.t.value == 0


def plant_terms(name, ghost_mode):
    mesh = square(6, MPI.COMM_WORLD, ghost_mode=dmesh.GhostMode[ghost_mode])
    problem = Plant(mesh, *PLANTS[name], steps=3).problem
    return summary(replace(problem, admissible=[problem.admissible, ocp.Budget(upper=0.0)]))


def summary(problem):
    solution = ocp.solve(problem, tol=1e-8)
    mesh, estimated = solution.problem.mesh, estimate(solution)
    cells = estimated.cells["total"]
    numbers = mesh.topology.original_cell_index[: len(cells)]
    numbers, cells = (np.concatenate(mesh.comm.allgather(part)) for part in (numbers, cells))
    return [*estimated.terms.values(), estimated.time or 0, *cells[np.argsort(numbers)]]


def all_terms():
    corner = l_shape(ocp.Domain(l_shaped_mesh(MPI.COMM_WORLD, 3)))[0]
    return [
        *plant_terms("bilinear, degree 2", "shared_facet"),
        *plant_terms("linear", "none"),
        *summary(corner),
    ]


def test_three_ranks_give_the_serial_estimates():
    assert on_ranks(3, all_terms) == pytest.approx(all_terms(), rel=1e-6)


def poisson(mesh, control=("DG", 0), alpha=0.01, factor=1.0, **options):
    V = functionspace(mesh, ("Lagrange", 1))
    y, v, x = Function(V), TestFunction(V), ufl.SpatialCoordinate(mesh)
    u = control if isinstance(control, Function) else Function(functionspace(mesh, control))
    statement = {
        "residual": Constant(mesh, factor) * (inner(grad(y), grad(v)) - u * v) * mesh.dx(),
        "cost": ((y - 8 * x[0] + 3) ** 2 + Constant(mesh, alpha) * u**2) / 2 * mesh.dx(),
    }
    return ocp.Problem(state=y, control=u, bcs=[ocp.dirichlet(V)], **statement, **options)


CONSTRAINTS = {
    "none": {},
    "box": {"admissible": ocp.Box(0, 4)},
    "curved bound": {"admissible": ocp.Box(upper=lambda x: 1 + 4 * x[1] ** 2)},
    "budget": {"admissible": ocp.Budget(upper=1)},
    "box and budget": {"admissible": [ocp.Box(0, 4), ocp.Budget(upper=1)]},
    "sparsity": {"sparsity": 0.03},
    "small alpha": {"alpha": 1e-3, "admissible": ocp.Box(0, 40)},
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_eta_1_is_the_error_of_a_p0_control(name):
    solution = ocp.solve(poisson(square(16), **CONSTRAINTS[name]))
    reference = ocp.solve(poisson(square(64), **CONSTRAINTS[name])).control
    coarse = Function(reference.space)
    cells = np.arange(2 * 64**2, dtype=np.int32)
    located = fem.create_interpolation_data(reference.space, solution.control.space, cells)
    coarse.interpolate_nonmatching(solution.control[0], cells, located)
    estimated = estimate(solution)
    assert set(estimated.terms) == {"eta_1", "eta_y", "eta_p"} and estimated.time is None
    assert estimated.terms["eta_1"] == pytest.approx(ocp.error(reference, coarse), rel=0.1)


def test_eta_1_vanishes_inside_the_active_set():
    solution = ocp.solve(poisson(square(16), admissible=ocp.Box(0, 4)))
    nodes = solution.adjoint.space.dofmap.list
    wanted = -solution.adjoint.values[0][nodes] / 0.01
    inside = (wanted > 4).all(axis=1) | (wanted < 0).all(axis=1)
    assert inside.sum() > 100
    assert not estimate(solution).cells["eta_1"][inside].any()


@pytest.mark.parametrize("over_time", [False, True])
@pytest.mark.parametrize("box", [[], [ocp.Box(-9, 9)]])
def test_eta_1_vanishes_for_p1_controls_under_a_binding_budget(over_time, box):
    problem, _ = heat(square(4))
    budget = ocp.Budget(lower=0, over_time=over_time)
    solution = ocp.solve(replace(problem, admissible=[budget, *box]), tol=1e-10)
    assert solution.control.values.max() > 0.1
    assert estimate(solution).terms["eta_1"] < 1e-9


def test_eta_1_follows_a_bound_that_moves():
    problem, _ = heat(square(4), control=("DG", 0))
    x, t = ufl.SpatialCoordinate(problem.mesh), problem.time.t
    lower = -0.5 * t * x[0]
    solution = ocp.solve(replace(problem, admissible=ocp.Box(lower=lower)))
    p, u = solution.adjoint[0], solution.control[0]
    defect = (u - ufl.max_value(lower, -p)) ** 2 * problem.mesh.dx(degree=4)
    form, square_of_eta = compile_form(defect), 0
    for step, time in enumerate(solution.control.times):
        t.value = time
        p.x.array[:], u.x.array[:] = solution.adjoint.values[step], solution.control.values[step]
        square_of_eta += fem.assemble_scalar(form) / 4
    assert 0 < np.mean(solution.active.values != 0) < 1
    assert estimate(solution).terms["eta_1"] == pytest.approx(np.sqrt(square_of_eta), rel=1e-8)


def test_a_control_that_is_constant_in_time_meets_the_mean_gradient():
    problem, _ = heat(square(4))
    for element, vanishes in ((("Lagrange", 1), True), (("DG", 0), False)):
        u = ocp.Control(functionspace(problem.mesh, element), constant_in_time=True)
        forms = {
            r: ufl.replace(getattr(problem, r), {problem.control: u}) for r in ("residual", "cost")
        }
        solution = ocp.solve(replace(problem, control=u, **forms), tol=1e-10)
        mean = solution.adjoint[0]
        mean.x.array[:] = solution.adjoint.values.mean(axis=0)
        expected = ocp.error(solution.control, -mean)
        assert (expected < 1e-9) == vanishes
        assert estimate(solution).terms["eta_1"] == pytest.approx(expected, abs=1e-9)


def test_scaling_the_equation_scales_the_adjoint_only():
    first, second = (estimate(ocp.solve(poisson(square(4), factor=k))).terms for k in (1.0, 50.0))
    assert second == pytest.approx(first | {"eta_p": first["eta_p"] / 50}, rel=1e-5)


MESHES = {
    "interval": lambda comm: dmesh.create_unit_interval(comm, 5),
    "quadrilateral": lambda comm: dmesh.create_unit_square(
        comm, 3, 3, dmesh.CellType.quadrilateral
    ),
    "tetrahedron": lambda comm: dmesh.create_unit_cube(comm, 2, 2, 2),
}


@pytest.mark.parametrize("cell", MESHES)
def test_a_vector_state_with_a_boundary_control(cell):
    mesh = ocp.Domain(MESHES[cell](MPI.COMM_SELF))
    mesh.mark_boundary("left", lambda x: x[0] == 0)
    mesh.geometry.x[:, 0] **= 1.5
    V = functionspace(mesh, ("Lagrange", 1, (2,)))
    y, u, v = Function(V), Function(functionspace(mesh, ("DG", 0))), TestFunction(V)
    x, n, h = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh), ufl.CellDiameter(mesh)
    g, dx, ds = x[0] - 2 * x[len(x) - 1] + n[0], mesh.dx(), mesh.ds()
    problem = ocp.Problem(
        state=y,
        control=u,
        residual=(inner(grad(y), grad(v)) + (y[1] - y[0]) * v[1]) * dx - (u + g) * v[0] * ds,
        cost=(y[1] - 1) ** 2 / 2 * dx + u**2 / 2 * ds,
        bcs=[ocp.dirichlet(V.sub(0), 0.0, "left")],
    )
    solution = ocp.solve(problem)
    y_h, u_h, p_h = solution.state[0], solution.control[0], solution.adjoint[0]
    free = ufl.conditional(n[0] < -0.5, 0, 1)
    edge = free * (dot(grad(y_h[0]), n) - u_h - g) ** 2 + dot(grad(y_h[1]), n) ** 2
    jumps = sum(jump(grad(y_h[k]), n) ** 2 for k in range(2))
    inside = div(grad(y_h[0])) ** 2 + (y_h[1] - y_h[0] - div(grad(y_h[1]))) ** 2
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ocp_dolfinx.adaptivity.residual.corners._MILDEST_EXPONENT", 0.0)
        cells = estimate(solution).cells
    expected = by_cell(mesh, h**4 * inside, jumps, [(edge, ds)]) / (2 * np.pi) ** 4
    assert cells["eta_y"] == pytest.approx(np.sqrt(expected), rel=1e-5)
    expected = by_cell(mesh, boundary=[((u_h + p_h[0]) ** 2 / h**3, ds)])
    assert cells["eta_1"] == pytest.approx(np.sqrt(expected), rel=1e-5, abs=1e-6)


def test_a_solution_that_the_space_holds_has_no_residual():
    """The conductivity jumps on mesh lines, and the source is `Data` that do not separate."""
    mesh = square(4)
    V = functionspace(mesh, ("Lagrange", 1))
    y, u, v = Function(V), ocp.amplitudes(mesh, 1), TestFunction(V)
    x, t = ufl.SpatialCoordinate(mesh), Constant(mesh, 0.0)
    profile = ufl.min_value(4 * x[0], 1.5 + x[0])
    source = ocp.Data(V, lambda x, t: 2 * t * np.minimum(4 * x[0], 1.5 + x[0]) + 1)
    conductivity, exact = ufl.conditional(x[0] < 0.5, 1, 4), t * profile
    steady = conductivity * inner(grad(y), grad(v)) + (y + profile * (t - 1) + 1 - source) * v
    problem = ocp.Problem(
        state=y,
        control=u,
        residual=(steady - u[0] * v) * mesh.dx(),
        cost=((y - exact) ** 2 + (u[0] - 1e-12) ** 2) * mesh.dx(),
        bcs=[ocp.dirichlet(V, exact, lambda x: np.isin(x[0], (0, 1)))],
        admissible=ocp.Box(0, 0),
        time=ocp.Evolution(t, end=1.0, steps=3),
    )
    assert estimate(ocp.solve(problem)).total < 1e-12


def harmonic(mesh, exact, conductivity=1.0, where=None):
    """The optimal control is zero, so the state's error is that of the equation alone."""
    V = functionspace(mesh, ("Lagrange", 1))
    y, u, v = Function(V), Function(V), TestFunction(V)
    problem = ocp.Problem(
        state=y,
        control=u,
        residual=(conductivity * inner(grad(y), grad(v)) - u * v) * mesh.dx(degree=6),
        cost=u**2 * mesh.dx(),
        bcs=[ocp.dirichlet(V, exact, where)],
    )
    solution = ocp.solve(problem)
    return estimate(solution).terms["eta_y"] / ocp.error(solution.state, exact)


def at_a_corner(n):
    problem, errors = l_shape(ocp.Domain(l_shaped_mesh(MPI.COMM_SELF, n // 2)))
    solution = ocp.solve(problem)
    return estimate(solution).terms["eta_y"] / errors(solution)["y"]


def where_a_dirichlet_condition_ends(n):
    mesh = square(n)
    x = ufl.SpatialCoordinate(mesh)
    radius = ufl.sqrt((x[0] - 0.5) ** 2 + x[1] ** 2)
    exact = ufl.sqrt(abs(radius - x[0] + 0.5))
    return harmonic(mesh, exact, where=lambda x: (x[1] > 0) | (x[0] >= 0.5) | (x[0] == 0))


def at_an_interface_through_cells(n):
    mesh = square(n)
    x = ufl.SpatialCoordinate(mesh)
    level = x[0] + 0.37 * x[1] - 0.61
    conductivity = ufl.conditional(level < 0, 1, 10)
    return harmonic(mesh, level / conductivity, conductivity)


@pytest.mark.parametrize(
    "ratio", [at_a_corner, where_a_dirichlet_condition_ends, at_an_interface_through_cells]
)
def test_the_estimate_follows_the_error_of_a_singular_state(ratio):
    coarse, fine = ratio(16), ratio(64)
    assert fine == pytest.approx(coarse, rel=0.2)
    assert 0.2 < fine < 5


def with_terms(
    residual=lambda y, u, v: 0, cost=lambda y, u: 0, state=("Lagrange", 1), diffusion=1.0, **options
):
    mesh = square(2)
    V = functionspace(mesh, state)
    y, u, v = Function(V), Function(functionspace(mesh, ("Lagrange", 1))), TestFunction(V)
    first = v[0] if v.ufl_shape else v
    return ocp.Problem(
        state=y,
        control=u,
        residual=(diffusion * inner(grad(y), grad(v)) + inner(y, v) - u * first) * ufl.dx
        + residual(y, u, v),
        cost=(inner(y, y) + u**2) * ufl.dx + cost(y, u),
        **{name: make(y) for name, make in options.items()},
    )


def one_step(y):
    return ocp.Evolution(Constant(y.function_space.mesh, 0.0), end=1.0, steps=1)


def pinned_centre(y):
    dofs = fem.locate_dofs_geometrical(y.function_space, lambda x: np.isclose(x[:2], 0.5).all(0))
    return [fem.dirichletbc(0.0, dofs, y.function_space)]


P1 = basix.ufl.element("Lagrange", "triangle", 1)
UNCOVERED = {
    "mixed space": {"state": basix.ufl.mixed_element([P1, P1])},
    "continuous Lagrange": {"state": ("DG", 1)},
    "interior facet": {"residual": lambda y, u, v: avg(y) * avg(v) * ufl.dS},
    "on the boundary": {"residual": lambda y, u, v: y * v.dx(0) * ufl.ds},
    "second derivatives": {"cost": lambda y, u: div(grad(y)) ** 2 * ufl.dx, "state": ("P", 2)},
    "second-order term": {"diffusion": 0.0},
    "derivatives of the control": {"cost": lambda y, u: inner(grad(u), grad(u)) * ufl.dx},
    "both in cells and": {"residual": lambda y, u, v: u * v * ufl.ds},
    "inside the domain": {"bcs": pinned_centre},
    "outside L2": {"time": one_step, "final_cost": lambda y: y**2 * ufl.ds},
}


@pytest.mark.parametrize("reason", UNCOVERED)
def test_what_is_not_covered_is_refused_before_solving(reason):
    with pytest.raises(ocp.InputError, match=f"cannot be estimated: .*{reason}"):
        check_estimable(with_terms(**UNCOVERED[reason]))


def test_a_cost_without_a_control_weight_is_refused():
    with pytest.raises(ocp.InputError, match="positive alpha"):
        check_estimable(poisson(square(2), alpha=0.0))


def test_only_a_converged_solution_with_its_problem_is_estimated():
    solution = ocp.solve(poisson(square(2)))
    with pytest.raises(ocp.InputError, match="loaded solution"):
        estimate(replace(solution, problem=None))
    with pytest.raises(ocp.InputError, match="not converged"):
        estimate(replace(solution, converged=False))
