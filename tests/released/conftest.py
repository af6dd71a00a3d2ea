import json
import tarfile
from pathlib import Path

import pytest

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/promises.json"))


@pytest.fixture(scope="session", params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    """The folder that make.py wrote for a release."""
    return request.param


@pytest.fixture(scope="session")
def promised(release):
    return json.loads((release / "promises.json").read_text("utf-8"))


@pytest.fixture
def old(release, tmp_path, monkeypatch):
    """A copy of the release's files, as the working folder."""
    with tarfile.open(release / "files.tar.xz") as archive:
        for entry in archive:
            (tmp_path / entry.name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / entry.name).write_bytes(archive.extractfile(entry).read())
    monkeypatch.chdir(tmp_path)
    return tmp_path
