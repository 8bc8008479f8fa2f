"""NumPy's operations, a tile at a time. `NotImplemented` leaves an unusual case to NumPy."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from .tiles import Tile, footprint, tiles

_IN_ANY_ORDER = (np.add, np.maximum, np.minimum, np.fmax, np.fmin, np.logical_and, np.logical_or)


class Home(Protocol):
    """As `scratch.Allowance`."""

    reach: float

    @property
    def tile(self) -> int: ...

    def empty(self, shape: Any, dtype: Any = float) -> np.ndarray: ...

    def admit(self, size: int) -> None: ...


class InFile(np.ndarray):
    home: Home


def plain(value: Any) -> Any:
    """An array of a file as an ordinary view, and anything else as it is."""
    return value.view(np.ndarray) if isinstance(value, InFile) else value


def walk(home: Home, shape: Sequence[int], arrays: Sequence[Any]) -> Iterator[Tile]:
    """The tiles of arrays that can be broadcast to a shape, with room made for each."""
    views = [np.broadcast_to(plain(array), shape) for array in arrays]
    size = None
    for tile in tiles(shape, views, home.tile):
        if size is None:
            size = sum(footprint(v[tile].shape, v.strides, v.itemsize) for v in views)
        home.admit(size)
        yield tile


def pieces(*arrays: Any) -> Iterator[Sequence[np.ndarray]]:
    """Plain views that cover arrays of one shape, for code that NumPy does not dispatch."""
    home = next((array.home for array in arrays if isinstance(array, InFile)), None)
    if home is None:
        yield arrays
    else:
        for tile in walk(home, arrays[0].shape, arrays):
            yield [plain(array)[tile] for array in arrays]


def elementwise(
    home: Home, function: Callable[..., Any], *inputs: Any, out: Any = None, **options: Any
) -> Any:
    operands: list[Any] = [*inputs, options.get("where")]
    if any(isinstance(each, np.ma.MaskedArray) for each in operands):
        return NotImplemented
    target = out and out[0]
    shape = np.broadcast_shapes(*(np.shape(plain(each)) for each in (*operands, target)))
    if not shape:
        return NotImplemented
    operands = [_spread(_apart(each, target), shape) for each in operands]

    def on(tile: Any, **output: Any) -> Any:
        *parts, where = (x[tile] if np.ndim(x) else x for x in operands)
        return function(*parts, **options | output | ({} if where is None else {"where": where}))

    if target is None:
        target = home.empty(shape, on(slice(0), out=None).dtype)
    elif target.shape != shape:
        return NotImplemented
    result = plain(target)
    for tile in walk(home, shape, [result, *(x for x in operands if np.ndim(x))]):
        on(tile, out=result[tile])
    return target


def copy_to(home: Home, dst: Any, src: Any, casting: Any = "same_kind", where: Any = True) -> None:
    def copy(part: Any, out: np.ndarray, where: Any) -> None:
        np.copyto(out, part, casting, where)

    if elementwise(home, copy, src, out=(dst,), where=where) is NotImplemented:
        copy(plain(src), plain(dst), plain(where))


def reduced(
    home: Home, ufunc: np.ufunc, array: Any, axis: Any = 0, keepdims: bool = False, **options: Any
) -> Any:
    is_usual = options.get("where", True) is True and "out" not in options
    if ufunc not in _IN_ANY_ORDER or not is_usual or not np.ndim(array):
        return NotImplemented
    array = plain(array)
    axes = normalize_axis_tuple(range(array.ndim) if axis is None else axis, array.ndim)
    shape, result = [1 if k in axes else count for k, count in enumerate(array.shape)], None
    for tile in walk(home, array.shape, [array]):
        is_first = not any(tile[k].start for k in axes)
        given = options if is_first else {"dtype": options.get("dtype")}
        part = ufunc.reduce(array[tile], axes, keepdims=True, **given)
        result = home.empty(shape, part.dtype) if result is None else result
        place = tuple(slice(None) if k in axes else cut for k, cut in enumerate(tile))
        result[place] = part if is_first else ufunc(result[place], part)
    assert result is not None
    return result if keepdims else result.squeeze(axes)[()]


def product(home: Home, first: Any, second: Any, out: Any = None) -> Any:
    """Of vectors and matrices."""
    a, b = np.asarray(first), np.asarray(second)
    if not ({a.ndim, b.ndim} <= {1, 2} and a.shape[-1] == len(b) and a.size and b.size):
        return NotImplemented
    shape = (*a.shape[:-1], *b.shape[1:])
    if out is None:
        out = home.empty(shape, np.result_type(a, b))
    elif out.shape != shape or np.may_share_memory(out, a) or np.may_share_memory(out, b):
        return NotImplemented
    c = plain(out)[..., None] if b.ndim == 1 else plain(out)
    a, b, c = np.atleast_2d(a), b if b.ndim == 2 else b[:, None], np.atleast_2d(c)
    # An operand in memory needs no cutting, unless it has to be converted.
    pairs = (first, a[:, :, None]), (second, b[None])
    cut = [view for given, view in pairs if isinstance(given, InFile) or view.dtype != c.dtype]
    for rows, inner, columns in walk(home, (len(a), *b.shape), [*cut, c[:, None]]):
        if inner.start:
            c[rows, columns] += a[rows, inner] @ b[inner, columns]
        else:
            np.matmul(a[rows, inner], b[inner, columns], out=c[rows, columns])
    return out if shape else out[()]


def concatenated(home: Home, arrays: Any, axis: Any = 0, *others: Any, **options: Any) -> Any:
    arrays = [np.asanyarray(array) for array in arrays]
    if axis != 0 or others or options or len({(a.ndim, a.shape[1:]) for a in arrays}) > 1:
        return NotImplemented
    ends = np.cumsum([0, *map(len, arrays)]).tolist()
    result = home.empty((ends[-1], *arrays[0].shape[1:]), np.result_type(*arrays))
    for array, start, end in zip(arrays, ends, ends[1:], strict=False):
        copy_to(home, result[start:end], array)
    return result


def picked(home: Home, array: Any, key: Any) -> Any:
    """`array[key]` for a mask, a list of rows, or a list of columns."""
    whole = plain(array)
    if _is_mask(key, whole):
        result, end = home.empty(int(key.sum()), whole.dtype), 0
        for tile in walk(home, whole.shape, [whole, key]):
            part = whole[tile][plain(key)[tile]]
            result[end : (end := end + len(part))] = part
        return result
    rows, columns = key if isinstance(key, tuple) and len(key) == 2 else (key, slice(None))
    if whole.ndim != 2 or isinstance(rows, tuple):
        return whole[key]
    if not isinstance(rows, slice) and not (np.ndim(rows) == 1 and isinstance(columns, slice)):
        home.admit(whole[:1].nbytes)
        return whole[key]
    numbers = np.arange(len(whole))[rows]
    result = home.empty((len(numbers), *whole[:0, columns].shape[1:]), whole.dtype)
    for index, number in enumerate(numbers):
        home.admit(whole[number].nbytes)
        result[index] = whole[number, columns]
    return result


def place(home: Home, array: Any, key: Any, values: Any) -> None:
    """`array[key] = values`, for the keys of `picked`."""
    whole = plain(array)
    values = values.copy() if np.may_share_memory(values, whole) else values
    rows, columns = key if isinstance(key, tuple) and len(key) == 2 else (key, slice(None))
    is_listed = np.ndim(rows) == 1 and isinstance(columns, slice) and not isinstance(rows, tuple)
    if _is_mask(key, whole) and np.shape(values) in ((), (int(key.sum()),)):
        end = 0
        for tile in walk(home, whole.shape, [whole, key]):
            mask = plain(key)[tile]
            cut = slice(end, end := end + int(np.count_nonzero(mask)))
            whole[tile][mask] = values[cut] if np.ndim(values) else values
    elif whole.ndim == 2 and (isinstance(rows, slice) or is_listed):
        numbers = np.arange(len(whole))[rows]
        spread = np.broadcast_to(values, (len(numbers), *whole[:0, columns].shape[1:]))
        for number, row in zip(numbers, spread, strict=True):
            home.admit(whole[number].nbytes)
            whole[number, columns] = row
    else:
        whole[key] = values


def _is_mask(key: Any, array: np.ndarray) -> bool:
    is_like = isinstance(key, np.ndarray) and key.dtype == bool and key.shape == array.shape
    return is_like and array.flags.c_contiguous and key.flags.c_contiguous


def _spread(operand: Any, shape: Sequence[int]) -> Any:
    """Python's numbers stay as they are, so that they do not widen the result's type."""
    return np.broadcast_to(plain(operand), shape) if np.ndim(operand) else plain(operand)


def _apart(operand: Any, target: Any) -> Any:
    """A copy, if writing one tile of the target could change another of the operand."""
    if not isinstance(operand, np.ndarray) or target is None:
        return operand
    first, second = plain(operand), plain(target)
    is_same = first.__array_interface__ == second.__array_interface__
    return operand.copy() if np.may_share_memory(first, second) and not is_same else operand
