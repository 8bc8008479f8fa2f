"""Arrays in scratch files give NumPy's results, and stay out of memory."""

import copy
import pickle

import numpy as np
import psutil
import pytest

from ocp_dolfinx.runtime import scratch
from ocp_dolfinx.runtime.digest import digest
from ocp_dolfinx.runtime.scratch_array import ScratchArray

SHAPE = (37, 20_011)
READING = [
    "2 * a - b / 3",
    "a * np.array(2.0) + np.float32(1)",
    "a * b[0] + b[:, :1]",
    "np.clip(a, -0.5, b)",
    "(a < b) & ~(a == 0)",
    "np.where(a > 0, 1, b)",
    "a.astype(np.float32) * 2.0",
    "np.multiply(a, 2, dtype=np.float32)",
    "a.sum()",
    "a.sum(axis=0)",
    "a.T.mean(axis=0, keepdims=True)",
    "a.max(axis=1, initial=4.0)",
    "np.sum(a, initial=100.0)",
    "(a > 0).sum()",
    "np.isfinite(a).all()",
    "np.dot(a.ravel(), b.ravel())",
    "np.vdot(a, b)",
    "np.einsum('ij,ij->i', a, b)",
    "a @ b[0]",
    "b[:, 0] @ a",
    "a @ b.T",
    "b[:, :37] @ a",
    "(a > 0) @ b[0]",
    "a[::-2, 5:]",
    "a[:, ::2].ravel()",
    "a[[3, -1, 3]]",
    "a[[3, 4], 7:90]",
    "a[[3, 4], [7, 9]]",
    "a[:, np.arange(5, 20_000)]",
    "a[b[:, 0] > 0]",
    "a[b > -1]",
    "a.ravel()[[5, 700_000]]",
    "a[3, 4]",
    "np.array(list(a))",
    "np.concatenate([a, b[:3]])",
    "np.hstack([a, b])",
    "np.diff(a, axis=0)",
    "np.zeros_like(a) + np.ones_like(a, dtype=int)",
    "np.broadcast_to(a, (2, *a.shape)) + 1",
    "np.linalg.norm(a, axis=1)",
    "np.cumsum(a, axis=0)",
    "np.modf(a)[0]",
    "np.ma.filled(np.ma.asanyarray(a, float), np.nan) + 1",
    "(a + np.ma.masked_less(b, 0)).filled(9)",
    "pickle.loads(pickle.dumps(a))",
    "copy.deepcopy(a)",
    "np.frombuffer(digest(a), np.uint8)",
]
WRITING = [
    "a += b",
    "a[1:] += a[:-1]",
    "a[1:] = a[:-1]",
    "a -= a[0]",
    "a[:] = b[0]",
    "a[3, 4] = 7",
    "a[b > 0] = 2",
    "a[b > 0] = b[b > 0]",
    "a[[5, 2]] = a[[2, 5]]",
    "a[:, [5, 2]] = b[:, :2]",
    "a[:, [5, 2]] += 1",
    "np.divide(1, b, out=a, where=b > 0)",
    "np.matmul(b[:, :37], b, out=a)",
    "np.add.at(a, [1, 1], 1)",
]


@pytest.fixture
def allowance(tmp_path):
    allowance = scratch.Allowance(1.0, tmp_path)
    with allowance.in_force():
        yield allowance


@pytest.fixture(scope="module")
def numbers():
    return np.random.default_rng(0).normal(size=(2, *SHAPE))


def names(arrays):
    return {**globals(), "copy": copy, "pickle": pickle, "digest": digest} | dict(
        zip("ab", arrays, strict=True)
    )


@pytest.mark.parametrize("code", READING + WRITING)
def test_the_results_are_numpys(allowance, numbers, code):
    theirs, ours = names(numbers.copy()), names([scratch.filled(SHAPE, x) for x in numbers])
    assert isinstance(ours["a"], ScratchArray)
    for scope in (theirs, ours):
        exec(code if code in WRITING else f"a = {code}", scope)
    assert np.isscalar(ours["a"]) == np.isscalar(theirs["a"])
    np.testing.assert_allclose(np.asarray(ours["a"]), theirs["a"], 1e-13, 1e-11, strict=True)


def test_a_file_has_no_name_and_is_used_again_once_no_view_is_left(allowance, tmp_path):
    first = scratch.filled(SHAPE, 1.0)
    row, address = first[3], first.ctypes.data
    del first
    second = scratch.zeros(SHAPE)
    assert row.all() and not list(tmp_path.iterdir())
    del row
    third = scratch.zeros(SHAPE)
    assert third.ctypes.data == address != second.ctypes.data and not third.any()


def test_no_file_is_left_open(tmp_path):
    before = psutil.Process().num_fds()
    with scratch.Allowance(1.0, tmp_path).in_force():
        kept = scratch.zeros(SHAPE) + 1
    assert psutil.Process().num_fds() == before + 1
    del kept
    assert psutil.Process().num_fds() == before


def test_a_run_that_fits_has_plain_arrays(tmp_path):
    with scratch.Allowance(1e15, tmp_path).in_force():
        assert type(scratch.empty(SHAPE)) is type(scratch.zeros(SHAPE)) is np.ndarray
