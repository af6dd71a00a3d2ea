import subprocess
import sys

import pytest

import seqsim

HEAVY = {
    "finufft",
    "h5py",
    "marimo",
    "matplotlib",
    "nibabel",
    "numba",
    "numpy",
    "pydantic",
    "pypulseq",
    "scipy",
}


def test_every_public_name_loads():
    """tests/released holds the names that must be among them."""
    assert all(getattr(seqsim, name) for name in seqsim.__all__)


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"], ["fit", "--help"]])
def test_help_loads_no_heavy_library(arguments):
    program = f"import sys, seqsim.cli; seqsim.cli.main({arguments}); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert "Usage" in done.stdout
    assert not HEAVY & set(done.stdout.splitlines()[-1].split())


@pytest.mark.parametrize(
    ("name", "unneeded"),
    [
        ("scheme", {"matplotlib", "nibabel", "numba", "scipy"}),
        ("inspect", {"h5py", "matplotlib", "nibabel", "pypulseq", "scipy.optimize"}),
    ],
)
@pytest.mark.slow
def test_a_function_loads_only_the_libraries_that_it_always_needs(name, unneeded):
    program = f"import sys, seqsim; seqsim.{name}; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert not unneeded & set(done.stdout.split())


@pytest.mark.slow
def test_loading_leaves_a_programs_warning_filters_in_front():
    program = "import warnings as w, seqsim; w.simplefilter('error', UserWarning); seqsim.run; w.warn('mine')"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr.splitlines()[-1]) == (1, "UserWarning: mine")


@pytest.mark.slow
def test_raw_data_libraries_load_where_warnings_are_errors():
    """The sizes are those of the ISMRMRD standard and of Siemens' VB and VD headers."""
    program = """
import ctypes, seqsim
before = ctypes.Structure, ctypes.LittleEndianStructure
seqsim.recon, seqsim.formats.raw.siemens._twixtools()
assert before == (ctypes.Structure, ctypes.LittleEndianStructure)
from ismrmrd import AcquisitionHeader, ImageHeader
from twixtools.mdh_def import Scan_header, VB17_header
print(*map(ctypes.sizeof, [AcquisitionHeader, ImageHeader, VB17_header, Scan_header]))
"""
    done = subprocess.run([sys.executable, "-W", "error", "-c", program], capture_output=True, text=True)
    assert (done.stdout.split(), done.stderr) == (["340", "198", "128", "192"], "")
