"""Rewriting of UFL forms: one quadrature for all derivatives, and a split by what changes."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import mul
from typing import Any

import ufl
from ufl import classes as nodes
from ufl.algorithms import estimate_total_polynomial_degree, strip_variables
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_post_traversal, unique_pre_traversal

from .leaves import contains, is_uniform

# Nodes that are linear in their first operand, and whose other operands are indices.
LINEAR_WRAPPERS = (
    nodes.Indexed,
    nodes.IndexSum,
    nodes.ComponentTensor,
    nodes.Grad,
    nodes.Restricted,
)
_LONGEST_PRODUCT = 8


def fold(expression: Any, rule: Callable[[Any, list[Any]], Any]) -> Any:
    """Apply `rule(node, results of its operands)` from the leaves up, once for each node."""
    results: dict[Any, Any] = {}
    for node in unique_post_traversal(expression):
        results[node] = rule(node, [results[operand] for operand in node.ufl_operands])
    return results[expression]


def rebuilt(node: Any, operands: Sequence[Any]) -> Any:
    if all(new is old for new, old in zip(operands, node.ufl_operands, strict=True)):
        return node
    return node._ufl_expr_reconstruct_(*operands)


def zero_like(node: Any) -> Any:
    return nodes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)


def map_form(form: ufl.Form, change: Callable[[Any], Any]) -> ufl.Form:
    """Change each integrand, and drop the integrals that vanish."""
    integrals = [i.reconstruct(integrand=change(i.integrand())) for i in form.integrals()]
    return ufl.Form([i for i in integrals if not isinstance(i.integrand(), nodes.Zero)])


def lowered(expression: Any) -> Any:
    """An expression in index notation, with derivatives on its leaves only.

    UFL's passes are most of a small problem's time, so only those with something to do are run.
    """
    present = list(unique_pre_traversal(expression))
    if any(_is_compound(node) for node in present):
        expression = apply_algebra_lowering(expression)
    if any(isinstance(node, nodes.Derivative) and not _is_on_leaf(node) for node in present):
        expression = apply_derivatives(expression)
    kinds = {type(node) for node in unique_pre_traversal(expression)}
    if kinds & {nodes.Conj, nodes.Real, nodes.Imag, nodes.ComplexValue}:
        expression = remove_complex_nodes(expression)
    return strip_variables(expression) if nodes.Variable in kinds else expression


def prepare(form: ufl.Form, element_degree: int) -> ufl.Form:
    """Lower a form and fix its quadrature, so that its derivatives are exact after assembly.

    An integral that names no degree is exact if it is a polynomial, and otherwise gets
    2 * element_degree + 4. UFL's own guess for smooth data is often above 20.
    """
    integrals = []
    for integral in map_form(form, lambda e: fold(lowered(e), _power_as_product)).integrals():
        metadata = dict(integral.metadata())
        if "quadrature_points" not in metadata and "quadrature_degree" not in metadata:
            degree = _polynomial_degree(integral)
            if degree is not None and not _is_affine(integral):
                degree += 2
            metadata["quadrature_degree"] = degree or 2 * element_degree + 4
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)


def economical(form: ufl.Form) -> ufl.Form:
    """Lower the quadrature degree of each integral that stays exact with fewer points."""
    integrals = []
    for integral in form.integrals():
        metadata = integral.metadata()
        if set(metadata) == {"quadrature_degree"} and _is_affine(integral):
            degree = _polynomial_degree(integral)
            if degree is not None and degree < metadata["quadrature_degree"]:
                integral = integral.reconstruct(metadata={"quadrature_degree": degree})
        integrals.append(integral)
    return ufl.Form(integrals)


def derivative(form: ufl.Form, function: Any) -> ufl.Form:
    """The derivative in a new argument from the function's space; empty if it vanishes."""
    if form.empty():
        return form
    argument = ufl.Argument(function.function_space, len(form.arguments()))
    terms = [i for i in form.integrals() if contains(i.integrand(), function)]
    if not terms:
        return ufl.Form([])
    whole = form if len(terms) == len(form.integrals()) else ufl.Form(terms)
    return map_form(ufl.derivative(whole, function, argument), lowered)


def at_zero(form: ufl.Form, functions: Sequence[Any]) -> ufl.Form:
    """A lowered form with these functions set to zero."""

    def rule(node: Any, operands: list[Any]) -> Any:
        is_zero = any(node is function for function in functions)
        is_linear = isinstance(node, LINEAR_WRAPPERS) and isinstance(operands[0], nodes.Zero)
        return zero_like(node) if is_zero or is_linear else rebuilt(node, operands)

    return map_form(form, lambda integrand: fold(integrand, rule))


def tested_with(form: ufl.Form, function: Any) -> ufl.Form:
    """A linear form with a function in place of its test function."""
    return form if form.empty() else ufl.replace(form, {form.arguments()[0]: function})


def principal_part(form: ufl.Form) -> ufl.Form:
    """The cell terms of a bilinear form that differentiate both arguments, with any quadrature."""

    def rule(node: Any, operands: list[Any]) -> Any:
        if isinstance(node, nodes.Grad):
            return node
        return zero_like(node) if isinstance(node, nodes.Argument) else rebuilt(node, operands)

    cells = [integral.reconstruct(metadata={}) for integral in form.integrals_by_type("cell")]
    return map_form(ufl.Form(cells), lambda integrand: fold(integrand, rule))


def _is_compound(node: Any) -> bool:
    compound = isinstance(node, nodes.CompoundTensorOperator | nodes.CompoundDerivative)
    return compound and not isinstance(node, nodes.Grad)


def _is_on_leaf(node: Any) -> bool:
    return isinstance(node, nodes.Grad) and isinstance(node.ufl_operands[0], nodes.FormArgument)


def _power_as_product(node: Any, operands: list[Any]) -> Any:
    """C's pow costs more than the rest of a kernel, and hides that a square is a polynomial."""
    if isinstance(node, nodes.Power) and isinstance(operands[1], nodes.ScalarValue):
        exponent = operands[1].value()
        if exponent in range(1, _LONGEST_PRODUCT + 1):
            return reduce(mul, [operands[0]] * int(exponent))
    return rebuilt(node, operands)


def _is_affine(integral: ufl.Integral) -> bool:
    return bool(integral.ufl_domain().is_piecewise_linear_simplex_domain())


def _polynomial_degree(integral: ufl.Integral) -> int | None:
    harmless = (nodes.Terminal, nodes.Sum, nodes.Product, nodes.ListTensor, *LINEAR_WRAPPERS)
    for node in unique_pre_traversal(integral.integrand()):
        checked = node.ufl_operands[1] if isinstance(node, nodes.Division) else node
        if not isinstance(node, harmless) and not is_uniform(checked):
            return None
    return max(int(estimate_total_polynomial_degree(integral.integrand())), 2)
