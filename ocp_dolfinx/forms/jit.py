"""Compilation by DOLFINx, made safe against concurrent and killed runs, and timed.

Each form has a cache folder and a lock of its own. The system releases the lock of a process that
dies, so whoever holds it knows that an unfinished C file is debris and not another's work.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.jit
import ffcx.naming
import numpy as np
import ufl
from cffi import VerificationError
from dolfinx import fem
from filelock import FileLock
from ufl.algorithms import expand_derivatives, strip_variables

from ..runtime.errors import InputError
from ..runtime.parallel import Array, together
from .leaves import terminals

_COMPILER_FLAGS = ["-O3", "-g0"]
_seconds = 0.0


def seconds_compiling() -> float:
    """The time this process has spent compiling forms and loading them from the cache."""
    return _seconds


def compile_form(form: ufl.Form) -> fem.Form:
    """Compile a form. Collective."""
    form = _with_shared_subdomains(form)
    return _compile(
        form.ufl_domain().ufl_cargo().comm,
        form,
        lambda options: fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF),
    )


def compile_expression(comm: MPI.Comm, expression: Any, points: Array) -> fem.Expression:
    """Compile an expression for evaluation at points of the reference cell. Collective."""
    # The label of a variable would be part of the signature, and differ each time.
    expression = _without_infinities(strip_variables(expand_derivatives(expression)))
    return _compile(
        comm,
        (expression, points),
        lambda options: fem.Expression(expression, points, comm=MPI.COMM_SELF, jit_options=options),
    )


def _compile[T](comm: MPI.Comm, source: Any, build: Callable[[dict[str, Any]], T]) -> T:
    global _seconds
    start = time.perf_counter()
    signature = ffcx.naming.compute_signature([source], "")
    folder = _cache_folder() / signature
    options = {"cache_dir": folder, "cffi_extra_compile_args": _COMPILER_FLAGS}
    if comm.size == 1:
        with _locked(folder):
            compiled = build(options)
    else:
        # Rank 0 goes first, so that one compiler runs. Building may communicate, so it comes last.
        for is_turn in (comm.rank == 0, comm.rank > 0):
            with together(comm):
                if is_turn:
                    with _locked(folder):
                        scalars = {"scalar_type": dolfinx.default_scalar_type}
                        dolfinx.jit.ffcx_jit(MPI.COMM_SELF, source, scalars, options)
        compiled = build(options)
    _seconds += time.perf_counter() - start
    return compiled


@cache
def _cache_folder() -> Path:
    return Path(dolfinx.jit.get_options()["cache_dir"], "ocp_dolfinx")


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / "lock").acquire()
    except OSError as error:
        raise InputError(
            f"cannot write the compiler cache ({error}); set XDG_CACHE_HOME to a writable folder"
        ) from error
    with lock:
        for source in folder.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink()
        try:
            yield
        except VerificationError as error:
            raise InputError(
                "the C compiler failed on a form; is one installed, and are all numbers finite?"
            ) from error
        except (RuntimeError, ValueError) as error:
            raise InputError(f"a form cannot be compiled: {str(error)[:300]}") from error


def _without_infinities(expression: Any) -> Any:
    """The compiler cannot spell an infinite number, but a constant can hold one."""
    numbers = [leaf for leaf in terminals(expression) if isinstance(leaf, ufl.classes.FloatValue)]
    infinite = [number for number in numbers if not np.isfinite(number.value())]
    if not infinite:
        return expression
    domain = ufl.domain.extract_domains(expression)[0]
    return ufl.replace(expression, {n: fem.Constant(domain, n.value()) for n in infinite})


def _with_shared_subdomains(form: ufl.Form) -> ufl.Form:
    """DOLFINx reads the tags of the first integral of each type only, so give them to all."""
    tags: dict[str, Any] = {}
    for integral in form.integrals():
        kind, data = integral.integral_type(), integral.subdomain_data()
        if data is not None and tags.setdefault(kind, data) is not data:
            raise InputError(f"the {kind} integrals of one form use different sets of mesh tags")
    return ufl.Form(
        [
            integral.reconstruct(subdomain_data=tags.get(integral.integral_type()))
            for integral in form.integrals()
        ]
    )
