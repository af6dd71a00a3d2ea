"""Run a function in a fresh process, on today's code or on version 1, so that both are timed in one run."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

VERSION_1 = "322980e"
ROOT = Path(__file__).parent.parent

_CHILD = """
import importlib, json, sys
module, name, arguments = json.loads(sys.argv[1])
print(json.dumps(getattr(importlib.import_module(module), name)(*arguments)))
"""


def fresh(work: Callable[..., Any], *arguments: Any, version_1: bool = False, **environment: str) -> Any:
    """Return `work(*arguments)` from a new process. Arguments and result go through JSON.

    With `version_1`, `import seqsim` there gives that commit, so the module of `work` may import at its top
    only what both versions have.
    """
    path = os.pathsep.join(map(str, [_version_1(), ROOT] if version_1 else [ROOT]))
    done = subprocess.run(
        [sys.executable, "-P", "-c", _CHILD, json.dumps([work.__module__, work.__name__, arguments])],
        env=os.environ | {"PYTHONPATH": path} | environment,
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


@cache
def _version_1() -> Path:
    """Unpack version 1 from this repository's history. It is kept, and with it what Numba compiled."""
    folder = ROOT / f".version-{VERSION_1}"
    if not folder.exists():
        command = ["git", "archive", VERSION_1, "seqsim", "sequences", "phantoms"]
        archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(stage := tempfile.mkdtemp(prefix=folder.name, dir=ROOT), filter="data")
        Path(stage).rename(folder)
    return folder
