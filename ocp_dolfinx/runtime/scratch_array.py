"""An array in a mapped file, of which only a few tiles are in the process at any time.

Arithmetic, reductions, matrix products, copies and the usual ways of indexing go tile by tile. All
else is NumPy's own, and so is right but may bring in the whole array, as `np.asarray` allows too.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from . import tiled
from .tiled import Home, InFile, plain
from .tiles import footprint


class ScratchArray(InFile):
    """A part of it that is smaller than a tile is a plain view."""

    def __array_finalize__(self, source: Any) -> None:
        if hasattr(source, "home"):  # A masked array hands it on too.
            self.home = source.home

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        result = NotImplemented
        if method == "reduce":
            result = tiled.reduced(self.home, ufunc, inputs[0], **options)
        elif ufunc is np.matmul and options.keys() <= {"out"}:
            result = tiled.product(self.home, *inputs, *options.get("out", ()))
        elif method == "__call__" and ufunc.nout == 1 and ufunc.signature is None:
            result = tiled.elementwise(self.home, ufunc, *inputs, **options)
        if result is NotImplemented:
            if "out" in options:
                options["out"] = tuple(map(plain, options["out"]))
            options = {name: plain(option) for name, option in options.items()}
            result = getattr(ufunc, method)(*map(plain, inputs), **options)
        return result

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in _FUNCTIONS:
            result = _FUNCTIONS[function](self.home, *arguments, **options)
            if result is not NotImplemented:
                return result
        return super().__array_function__(function, types, arguments, options)

    def __getitem__(self, key: Any) -> Any:
        if not _is_basic(key):
            return tiled.picked(self.home, self, key)
        part = plain(self)[key]
        size = footprint(part.shape, part.strides, part.itemsize)
        if part.nbytes > self.home.tile or size > self.home.reach:
            return super().__getitem__(key)
        self.home.admit(size)
        return part

    def __setitem__(self, key: Any, values: Any) -> None:
        if _is_basic(key) and isinstance(target := self[key], np.ndarray):
            if isinstance(target, ScratchArray) or isinstance(values, ScratchArray):
                tiled.copy_to(self.home, target, values, "unsafe")
            else:
                target[...] = values
        else:
            tiled.place(self.home, self, key, values)

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return plain(self).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()

    def __repr__(self) -> str:
        return repr(plain(self))

    def fill(self, value: Any) -> None:
        self[...] = value

    def copy(self, order: Any = "C") -> Any:
        return self.astype(self.dtype, order)

    def astype(self, dtype: Any, order: Any = "K", *others: Any, **options: Any) -> Any:
        if others or order == "F" or options.keys() - {"copy"}:
            return plain(self).astype(dtype, order, *others, **options)
        if not options.get("copy", True) and dtype == self.dtype:
            return self
        result = self.home.empty(self.shape, dtype)
        tiled.copy_to(self.home, result, self, "unsafe")
        return result

    def ravel(self, order: Any = "C") -> Any:
        if order == "C" and not self.flags.c_contiguous:
            return self.copy().ravel()
        return super().ravel(order)


def _is_basic(key: Any) -> bool:
    return all(
        part is None or part is ... or type(part) in (int, slice) or isinstance(part, np.integer)
        for part in (key if isinstance(key, tuple) else (key,))
    )


def _like(value: float | None) -> Callable[..., Any]:
    def make(home: Home, array: Any, dtype: Any = None, *others: Any, **options: Any) -> Any:
        if others or options:
            return NotImplemented
        result = home.empty(array.shape, array.dtype if dtype is None else dtype)
        if value is not None:
            result.fill(value)
        return result

    return make


def _where(home: Home, *arrays: Any) -> Any:
    def choose(*parts: Any, out: Any = None) -> Any:
        return np.where(*parts) if out is None else np.copyto(out, np.where(*parts))

    return tiled.elementwise(home, choose, *arrays) if len(arrays) == 3 else NotImplemented


def _dot(home: Home, first: Any, second: Any, out: Any = None) -> Any:
    return tiled.product(home, first, second, out)


def _vdot(home: Home, first: Any, second: Any) -> Any:
    return tiled.product(home, np.ravel(first), np.ravel(second))


def _einsum(home: Home, subscripts: Any, *operands: Any, **options: Any) -> Any:
    if not isinstance(subscripts, str) or subscripts != "ij,ij->i" or options:
        return NotImplemented
    return np.multiply(*operands).sum(axis=1)


def _broadcast(home: Home, array: ScratchArray, shape: Any, subok: bool = False) -> Any:
    result = np.broadcast_to(plain(array), shape).view(ScratchArray)
    result.home = home
    return result


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.empty_like: _like(None),
    np.zeros_like: _like(0),
    np.ones_like: _like(1),
    np.where: _where,
    np.dot: _dot,
    np.einsum: _einsum,
    np.vdot: _vdot,
    np.broadcast_to: _broadcast,
    np.copyto: tiled.copy_to,
    np.concatenate: tiled.concatenated,
}
