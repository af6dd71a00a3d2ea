import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import Phase, settings

from seqsim.cli import main
from seqsim.formats.packed_headers import importing_packed_headers

with importing_packed_headers():  # many tests import them as peers
    import ismrmrd  # noqa: F401
    import twixtools  # noqa: F401

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, phases=[Phase.explicit, Phase.generate]
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def field():
    """The folder of public .seq files and tables."""
    folder = os.environ.get("SEQSIM_FIELD_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SEQSIM_FIELD_DATA does not name the folder of field data")
    return Path(folder)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command line in an empty folder, and return its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run
