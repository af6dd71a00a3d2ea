"""A limit on the size of files stands in for a full disk. A crash would end pytest, so a child runs them."""

import subprocess
import sys

import pytest
from samples import phantom, protocol

import seqsim

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs posix_fallocate")]

SWEEP = """
import pathlib, resource, seqsim, seqsim.core.signal, seqsim.formats.ismrmrd_file as raw
raw._BATCH_SAMPLES, raw._SPARE = 4000, 50_000
simulation = seqsim.simulate("sequence.seq", {phantom})
simulation.save("out")
contents = lambda: {{path: path.read_bytes() for path in pathlib.Path().rglob("*") if path.is_file()}}
before, size = contents(), pathlib.Path("out/raw.h5").stat().st_size

def refused(work, limit):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
    try:
        work()
    except seqsim.InputError as error:
        print(error)
    assert contents() == before

for limit in range(0, size, size // 40):
    refused(lambda: simulation.save("out"), limit)
seqsim.core.signal._IN_MEMORY = 1000
refused(lambda: seqsim.simulate("sequence.seq", {phantom}), 20_000)
refused(lambda: seqsim.design("protocol.toml").seq, 1000)
"""


def test_a_write_that_fails_anywhere_gives_one_line_and_keeps_the_old_files(tmp_path):
    seqsim.design(protocol(geometry={"slices": 3})).save(tmp_path)
    line = [sys.executable, "-c", SWEEP.format(phantom=phantom())]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    *saves, signal, sequence = done.stdout.splitlines()
    assert len(saves) >= 40
    assert all(line.startswith("out: cannot be written: File too large.") for line in saves)
    assert signal.startswith("The raw data cannot be kept in the temporary folder")
    assert sequence.startswith("The Pulseq file cannot be kept in the temporary folder")
