import pytest

import bmaclust as bc


@pytest.fixture
def copies(load, tmp_path):
    """What a file holds, and the same after it has been saved again.

    `load` is the test module's own fixture, which opens a file of its format by name.
    """

    def both(name):
        bc.save(opened := load(name), tmp_path / "again.nc")
        return opened, bc.load(tmp_path / "again.nc")

    return both
