"""A save that fails, is interrupted or is killed harms nothing and leaves nothing behind."""

import errno
import os
import signal
import subprocess
import sys
import weakref

import pytest
import xarray as xr

import bmaclust as bc
from bmaclust.support.files import replace_file

FULL_DISK = """
import resource, bmaclust as bc
fits = bc.load("fits.nc")
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, -1))
try:
    bc.save(fits, "fits.nc")
except OSError as error:
    print(error.errno, error.filename)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="It has no limit on the size of files.")
def test_a_full_disk_is_an_error_that_leaves_the_old_file(tmp_path, iris_fits):
    bc.save(iris_fits, path := tmp_path / "fits.nc")
    before = path.read_bytes()
    done = subprocess.run(
        [sys.executable, "-c", FULL_DISK], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == [str(errno.EFBIG), "fits.nc"]
    assert (os.listdir(tmp_path), path.read_bytes()) == (["fits.nc"], before)


@pytest.fixture
def takes_interrupts():
    """A process that a shell starts in the background ignores them."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("takes_interrupts")
@pytest.mark.parametrize(("owner", "name"), [(xr.DataTree, "to_netcdf"), (xr, "open_datatree")])
def test_an_interrupt_in_a_finaliser_is_not_lost(tmp_path, iris_fits, monkeypatch, owner, name):
    original, path = getattr(owner, name), tmp_path / "fits.nc"

    def interrupted(*arguments, **options):
        weakref.finalize(set(), signal.raise_signal, signal.SIGINT)
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, interrupted)
    with pytest.raises(KeyboardInterrupt):
        bc.load(bc.save(iris_fits, path) or path)
    assert os.listdir(tmp_path) == ["fits.nc"] * (owner is xr)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_the_next_save_removes_only_abandoned_drafts(tmp_path):
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        ended.wait()
    with replace_file(tmp_path / "a") as live:
        live.touch()
        live.with_name(live.name.replace(f"-{os.getpid()}-", f"-{ended.pid}-")).touch()
        (old := tmp_path / ".bmaclust-0a.tmp").touch()
        os.utime(old, (0, 0))
        (elsewhere := tmp_path / f".bmaclust-otherhost-{ended.pid}-0a.tmp").touch()
        with replace_file(tmp_path / "b") as draft:
            draft.touch()
    assert sorted(os.listdir(tmp_path)) == [elsewhere.name, "a", "b"]
