"""Compiled code runs whatever state its disk cache is in."""

import gc
import importlib
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

import numba
import numpy as np
import pytest
from filelock import FileLock

import bmaclust as bc
from bmaclust.support import jit
from tests.helpers import blobs, run_python

MODULE = """
from bmaclust.support.jit import kernel

@kernel("a test")
def double(values):
    values[0] *= 2
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Define the kernel anew and call it. Returns how often it was loaded from the cache."""
    (tmp_path / "doubling.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def run():
        monkeypatch.delitem(sys.modules, "doubling", raising=False)
        double, values = importlib.import_module("doubling").double, np.array([21.0])
        double(values)
        assert values[0] == 42
        return sum(double.stats.cache_hits.values())

    return run


def refuse(*arguments, **options):
    raise OSError(28, "No space left on device")


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_replaced(run, tmp_path, suffix):
    assert [run(), run()] == [0, 1]
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:40])
    assert [run(), run()] == [0, 1]


def test_a_kernel_that_another_is_compiling_is_awaited_and_loaded(run, tmp_path, monkeypatch):
    locks = []
    with monkeypatch.context() as noting:
        noting.setattr("filelock.FileLock", lambda path: locks.append(path) or FileLock(path))
        run()
    (lock,), code = locks, list(tmp_path.rglob("*.nb?"))
    hidden = [file.rename(file.with_name(f"{file.name}.hidden")) for file in code]

    with ThreadPoolExecutor(1) as pool, FileLock(lock):
        waiting = pool.submit(run)
        assert not wait([waiting], timeout=0.3).done
        for file, place in zip(hidden, code, strict=True):
            file.rename(place)
    assert waiting.result() == 1
    assert gc.isenabled()


def test_a_disk_that_fills_while_compiling(run, monkeypatch):
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", refuse)
    assert [run(), run()] == [0, 0]


def test_a_failed_write_never_leads_to_another_signatures_code(run, tmp_path, monkeypatch):
    def double(values):
        monkeypatch.delitem(sys.modules, "doubling", raising=False)
        importlib.import_module("doubling").double(values)
        return values.tolist()

    run()
    next(tmp_path.rglob("*.nbi")).unlink()
    with monkeypatch.context() as full_disk:
        full_disk.setattr("numba.core.caching.IndexDataCacheFile._save_data", refuse)
        assert double(np.array([21])) == [42]
    assert double(np.array([21])) == [42]
    assert double(np.array([21.0])) == [42]


RECORDS = """
from typing import NamedTuple

FACTOR = {}

class Inner(NamedTuple):
    {}: float
    {}: float

class Outer(NamedTuple):
    inner: Inner
"""
READER = """
from bmaclust.support.jit import kernel
from records import FACTOR, Outer

@kernel("a test")
def read(outer: Outer):
    return FACTOR * outer.inner.a
"""


def test_an_edit_to_an_imported_constant_or_record_recompiles(run, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "reader.py").write_text(READER)

    def read(*definitions):
        (tmp_path / "records.py").write_text(RECORDS.format(*definitions))
        importlib.invalidate_caches()
        for name in ("records", "reader"):
            monkeypatch.delitem(sys.modules, name, raising=False)
        records, reader = map(importlib.import_module, ("records", "reader"))
        value = reader.read(records.Outer(records.Inner(a=1.0, b=5.0)))
        return value, sum(reader.read.stats.cache_hits.values())

    edits = [(2, "a", "b"), (2, "a", "b"), (3, "a", "b"), (3, "b", "a")]
    assert [read(*edit) for edit in edits] == [(2, 0), (2, 1), (3, 0), (3, 0)]


def test_no_folder_can_be_written(run, monkeypatch, capsys):
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    monkeypatch.setattr("bmaclust.support.numba_internals.dispatch.ANNOUNCED", set())
    assert [run(), run()] == [0, 0]
    assert "set NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_disabled_compilation_is_named():
    with pytest.raises(subprocess.CalledProcessError) as failure:
        run_python("import bmaclust; bmaclust.fit([1, 2, 4])", NUMBA_DISABLE_JIT="1")
    assert "Unset NUMBA_DISABLE_JIT" in failure.value.stderr


@pytest.mark.parametrize(
    "damage",
    [
        pytest.param(
            "import numba.core.ccallback, numba.core.caching as c; del c.FunctionCache",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "import numba, numba.core.cgutils as c; numba.__version__ = '0.99.0';"
            "import numba.np.arrayobj; real = c.get_item_pointer;"
            "c.get_item_pointer = lambda *a, **k: 1 / 0 if 'vectors' in "
            "sys._getframe(1).f_code.co_filename else real(*a, **k)",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_numba_with_other_internals_gives_a_warning_and_the_same_fit(damage):
    code = (
        f"import sys; {damage}\n"
        "import bmaclust as bc; from tests.helpers import blobs\n"
        "print(bc.fit(blobs()[0], 2, 'VVE', init=blobs()[1], n_starts=1).best.bic)"
    )
    run = run_python(code)
    assert "runs several times slower" in run.stderr
    expected = bc.fit(blobs()[0], 2, "VVE", init=blobs()[1], n_starts=1).best.bic
    assert float(run.stdout) == pytest.approx(expected, abs=1e-6)


def test_a_newer_numba_that_passes_the_trial_is_used_in_full():
    code = "import numba; numba.__version__ = '0.99.0'; from bmaclust.support import lanes;"
    assert run_python(code + "print(lanes.WIDTH)").stdout == "16\n"


SHARED_STEP = """
import numpy as np
from bmaclust.families.gaussian.kernels.state import Layout, view_state
from bmaclust.support.jit import kernel

@kernel("a test")
def plain(rows, layout):
    view_state(rows[0], layout).means[0, 0] = view_state(rows[1], layout).means[0, 0] + 1
    view_state(rows[2], layout).means[0, 0] = view_state(rows[0], layout).means[0, 0] + 1

@kernel("a test", takes_generator=True)
def counting(rows, layout):
    view_state(rows[0], layout).means[0, 0] = view_state(rows[2], layout).means[0, 0] + 1
    view_state(rows[1], layout).means[0, 0] = view_state(rows[0], layout).means[0, 0] + 1

rows = np.zeros((3, Layout(1, 1).size))
plain(rows, Layout(1, 1))
counting(rows, Layout(1, 1))
print(rows.sum(axis=1), sum(counting.stats.cache_hits.values()))
"""


def test_kernels_loaded_from_the_cache_keep_their_own_copies_of_a_step(tmp_path):
    (script := tmp_path / "shared_step.py").write_text(SHARED_STEP)
    for cache_hits in range(2):
        printed = subprocess.run([sys.executable, script], capture_output=True, text=True).stdout
        assert printed.strip() == f"[3. 4. 2.] {cache_hits}"


class _Doubling(NamedTuple):
    value: float


class _Squaring(NamedTuple):
    value: float


@jit.generic
def _apply(record):
    return -1.0


jit.implements(_apply, _Doubling)(lambda record: 2 * record.value)
jit.implements(_apply, _Squaring)(lambda record: record.value**2)


def test_a_generic_step_takes_the_body_of_its_record():
    call = numba.njit(lambda record: _apply(record))
    assert [call(record) for record in (_Doubling(3.0), _Squaring(3.0), None)] == [6, 9, -1]


@pytest.mark.slow
def test_after_compiling_everything_no_call_compiles(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    run_python("from bmaclust.cli.main import main; assert not main(['--compile'])", **cache)
    code = (
        "import bmaclust as bc; from sklearn.datasets import load_wine;"
        "X = load_wine(as_frame=True).data.iloc[:, :5]; bc.cluster(X, robust=True);"
        "bc.compare_weights(bc.fit(X, range(1, 4)));"
        "bc.cluster(X.assign(kind=X.alcohol > 13), categorical=True, n_components=[1, 2])"
    )
    assert "compiling" not in run_python(code, **cache).stderr
