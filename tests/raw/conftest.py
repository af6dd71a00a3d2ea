from functools import partial

import pytest
from raw_files import write_groups, write_mrd, write_vb, write_vd


@pytest.fixture(params=[write_vb, write_vd, write_mrd])
def write(request, tmp_path):
    """Write one measurement in each format, under a name that tells nothing."""
    return partial(request.param, tmp_path / "scan")


@pytest.fixture(params=[write_vd, write_mrd, write_groups])
def write_several(request, tmp_path):
    """Write measurements in each way that a file can hold several."""
    return partial(request.param, tmp_path / "scan")
