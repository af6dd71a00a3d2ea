"""A cache that cannot be written or read costs time, and never the run."""

import errno
import os
import resource
import runpy
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from numba.core import caching, config

import seqsim
from seqsim.core import kernel_cache, scratch

SOURCE = """
from seqsim.core.arrays import compiled

@compiled(allocates=False)
def kernel(x):
    return x + {}
"""


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """An install with one kernel, a home and a temporary folder."""
    for name in ("install", "home", "tmp"):
        (tmp_path / name).mkdir(0o700)
    (tmp_path / "install/module.py").write_text(SOURCE.format(1))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    for name in ("XDG_CACHE_HOME", "XDG_CONFIG_HOME", "NUMBA_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    config.reload_config()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    monkeypatch.setattr(kernel_cache, "_said", set())
    return tmp_path


def call(machine):
    """Load the kernel anew, and return its value at 1 and whether it came from a cache."""
    kernel = runpy.run_path(str(machine / "install/module.py"), run_name="sys")["kernel"]
    return kernel(1), bool(kernel.stats.cache_hits)


def block(machine):
    """Put files where the folders would go, which stops root too."""
    (machine / "install/__pycache__").touch()
    (machine / "home").rmdir()
    (machine / "home").touch()


def private(machine):
    return machine / f"tmp/seqsim-cache-{os.geteuid()}"


def test_without_install_and_home_the_cache_is_private_and_named_once(machine, caplog):
    block(machine)
    assert [call(machine), call(machine)] == [(2, False), (2, True)]
    assert private(machine).stat().st_mode & 0o777 == 0o700
    (line,) = caplog.messages
    assert str(private(machine)) in line and "NUMBA_CACHE_DIR" in line


def test_a_user_without_a_home_gets_no_folder_called_tilde(machine, monkeypatch):
    block(machine)
    monkeypatch.setattr(os.path, "expanduser", lambda path: path)
    assert call(machine) == (2, False)
    assert any(private(machine).rglob("*.nbc")) and not (machine / "~").exists()


@pytest.mark.parametrize("fault", ["open to all", "a link", "another's", "in an open folder"])
def test_a_folder_that_another_user_controls_is_not_trusted(machine, monkeypatch, fault):
    if fault == "another's":
        other = os.geteuid() + 1
        monkeypatch.setattr(os, "geteuid", lambda: other)
    if fault == "a link":
        private(machine).symlink_to(machine / "home")
    else:
        private(machine).mkdir(0o700)
    if fault in ("open to all", "in an open folder"):
        (private(machine) if fault == "open to all" else machine / "tmp").chmod(0o777)
    with pytest.raises(PermissionError):
        scratch.private_folder()


def test_an_untrusted_cache_is_neither_read_nor_written(machine, caplog):
    block(machine)
    call(machine)
    private(machine).chmod(0o777)
    kernel_cache._said.clear()
    before = {file: file.stat().st_mtime_ns for file in private(machine).rglob("*")}
    assert call(machine) == (2, False)
    assert before == {file: file.stat().st_mtime_ns for file in private(machine).rglob("*")}
    assert "every run compiles again" in caplog.messages[-1]


def test_a_chosen_place_that_cannot_be_written_is_named(machine, monkeypatch, caplog):
    monkeypatch.setattr(config, "CACHE_DIR", str(machine / "install/module.py/cache"))
    assert call(machine) == (2, False)
    assert "module.py/cache cannot be written" in caplog.text


@pytest.mark.parametrize(("suffix", "damage"), [("nbi", "cut"), ("nbc", "cut"), ("nbc", "one bit")])
def test_a_damaged_file_is_replaced(machine, caplog, suffix, damage):
    call(machine)
    (file,) = machine.rglob(f"*.{suffix}")
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content[:40] if damage == "cut" else content)
    assert [call(machine), call(machine)] == [(2, False), (2, True)]
    (line,) = caplog.messages
    assert "compiled again" in line


def test_a_disk_that_fills_up_does_not_bring_back_old_code(machine, monkeypatch, caplog):
    """The index is saved and the code is not, so the index points to the file of the source before."""
    call(machine)
    (machine / "install/module.py").write_text(SOURCE.format(100))

    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", full)
    assert [call(machine), call(machine)] == [(101, False), (101, False)]
    (line,) = caplog.messages
    assert "No space left" in line


def test_another_version_of_seqsim_compiles_again(machine, monkeypatch):
    call(machine)
    monkeypatch.setattr(kernel_cache, "__version__", "another")
    assert [call(machine), call(machine)] == [(2, False), (2, True)]


def test_a_numba_with_other_classes_keeps_its_own_cache(machine, monkeypatch):
    monkeypatch.delitem(sys.modules, "seqsim.core.kernel_cache")
    monkeypatch.delattr(caching, "UserWideCacheLocator")
    assert [call(machine), call(machine)] == [(2, False), (2, True)]


def test_matplotlib_is_moved_only_if_it_has_no_home(machine, monkeypatch):
    monkeypatch.delitem(sys.modules, "matplotlib", raising=False)
    monkeypatch.setenv("MPLCONFIGDIR", "")
    scratch.place_matplotlib()
    assert not os.environ["MPLCONFIGDIR"]
    block(machine)
    scratch.place_matplotlib()
    assert os.environ["MPLCONFIGDIR"] == str(private(machine) / "matplotlib")
    monkeypatch.setenv("MPLCONFIGDIR", "")
    monkeypatch.setattr(tempfile, "tempdir", str(machine / "home"))
    with pytest.raises(seqsim.InputError, match="Set TMPDIR"):
        scratch.place_matplotlib()


def python(machine, program, **options):
    """Run a program that must obey permissions, as root otherwise does not."""
    if os.geteuid() == 0 and not shutil.which("setpriv"):
        pytest.skip("root needs setpriv to give up its right to write anywhere")
    obey = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] * (os.geteuid() == 0)
    paths = os.pathsep.join([str(machine / "install"), str(Path(seqsim.__file__).parents[1])])
    environment = os.environ | {"TMPDIR": str(machine / "tmp"), "PYTHONPATH": paths, "MPLCONFIGDIR": ""}
    command = [*obey, sys.executable, "-B", "-c", program]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr.splitlines()


@pytest.mark.slow
def test_a_read_only_install_with_a_read_only_home(machine):
    program = "from module import kernel; print(kernel({}), len(kernel.stats.cache_hits))"
    assert python(machine, program.format(1)) == ("2 0", [])
    for name in ("install/__pycache__", "install", "home"):
        (machine / name).chmod(0o500)
    assert python(machine, program.format(1)) == ("2 1", [])  # what the install holds is used
    figure = "import seqsim.api, matplotlib.font_manager; "
    out, (line,) = python(machine, figure + program.format(0.5))
    assert out == "1.5 0" and str(private(machine)) in line
    assert any(private(machine).glob("matplotlib/fontlist*"))


@pytest.mark.slow
def test_a_write_that_the_system_cuts_short_leaves_no_part_of_a_file(machine):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    out, (line,) = python(machine, "from module import kernel; print(kernel(1))", preexec_fn=limit)
    assert out == "2" and "cannot be kept" in line
    assert {file.suffix for file in (machine / "install/__pycache__").iterdir()} <= {".nbi"}
