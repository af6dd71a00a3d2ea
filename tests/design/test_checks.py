"""Each check finds a file that breaks it, and names block, value and limit."""

from dataclasses import replace

import numpy as np
import peer
import pytest
from samples import protocol, write

import seqsim
from seqsim.api.sequences import load_sequence
from seqsim.checks import check_sequence
from seqsim.formats.pulseq.write import seq_bytes
from seqsim.timeline import Label

pytestmark = pytest.mark.filterwarnings("ignore:At a TR of")

PRISMA = {"preset": "siemens-prisma", "stimulation": "none"}


@pytest.fixture(scope="module")
def design():
    return seqsim.design(protocol(timing={"dummy_scans": 0, "tr_ms": 400}, readout={"echo_spacing_ms": 0.5}))


def failed(path, **scanner):
    file, machine = load_sequence(path, {"scanner": PRISMA | scanner})
    checks = check_sequence(file.timeline, machine)
    return {check.name: check.faults for check in checks if check.status == "failed"}


def edited(design, folder, change):
    """The file with `change` applied to each block."""
    timeline = replace(
        design.timeline, blocks=tuple(change(block) or block for block in design.timeline.blocks)
    )
    path = folder / "edited.seq"
    path.write_bytes(seq_bytes(timeline, design._source.scanner))
    return path


def first_block(design, test):
    return next(n for n, block in enumerate(design.timeline.played(0, 10_000), start=1) if test(block))


@pytest.mark.parametrize(
    ("limit", "name", "value"),
    [
        ({"max_grad_mT_m": 60}, "gradient amplitude", 80),
        ({"max_slew_T_m_s": 150}, "slew rate", 200),
        ({"max_b1_uT": 10}, "peak B1", 12.2),
        ({"acoustic_bands_Hz": [950, 1100]}, "acoustic bands", 1000),
        ({"forbidden_echo_spacing_ms": [0.45, 0.52]}, "echo spacing", 0.5),
    ],
)
def test_limits_of_the_scanner(design, limit, name, value):
    faults = failed(design, **limit)
    assert list(faults) == [name]
    assert max(fault.value for fault in faults[name]) == pytest.approx(value, rel=0.01)
    assert faults[name][0].limit in np.ravel(list(limit.values()))
    assert 1 <= faults[name][0].block < 3 * 45


def test_rms_against_sampled_waveforms(design, tmp_path):
    sequence = peer.read(edited(design, tmp_path, lambda block: None))
    times = np.arange(0, design.duration_s, 1e-6)
    rms = [np.sqrt(np.mean(np.interp(times, *axis, left=0, right=0) ** 2)) for axis in sequence.waveforms()]
    pulses = [sequence.get_block(n).rf for n, row in sequence.block_events.items() if row[1]]
    b1 = np.sqrt(sum((np.abs(rf.signal) ** 2).sum() for rf in pulses) * 1e-6 / design.duration_s)
    faults = failed(design, max_grad_rms_mT_m=1, max_b1_rms_uT=0.1)
    assert [fault.value for fault in faults["gradient load"]] == pytest.approx(
        np.array(rms) / 42577.478, rel=1e-3
    )
    assert faults["B1 RMS"][0].value == pytest.approx(b1 / 42.577478, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "name", "value", "limit"),
    [
        (lambda adc: replace(adc, dwell=adc.dwell - 50), "raster", None, None),
        (lambda adc: replace(adc, count=adc.count - 2), "interpreter rules", None, None),
        (lambda adc: replace(adc, delay=500_000 - adc.count * adc.dwell - 4000), "dead times", 4, 10),
    ],
)
def test_faults_of_an_adc(design, tmp_path, change, name, value, limit):
    faults = failed(edited(design, tmp_path, lambda b: b.adc and replace(b, adc=change(b.adc))))
    assert list(faults) == [name]
    assert faults[name][0].block == first_block(design, lambda block: block.adc)
    if value:
        assert (faults[name][0].value, faults[name][0].limit) == pytest.approx((value, limit))


def test_a_jump_between_blocks(design, tmp_path):
    def last_line(block):
        return Label("LIN", 31) in block.labels

    path = edited(design, tmp_path, lambda block: last_line(block) and replace(block, gy=None))
    (fault,) = failed(path)["continuity"]
    assert fault.block == first_block(design, last_line)


@pytest.mark.slow
def test_siemens_workarounds_are_warnings(cli, design, tmp_path):
    path = edited(
        design,
        tmp_path,
        lambda block: Label("LIN", 5) in block.labels and replace(block, labels=(Label("PAR", 1, True),)),
    )
    path.write_text(path.read_text().replace("EchoTime", "TE").partition("\n[SIGNATURE]")[0])
    with pytest.warns(seqsim.SeqsimWarning, match="interpreter advice.*named TE.*PAR is set"):
        checks = seqsim.inspect(path, scanner=protocol()).checks
    assert [(c.name, len(c.faults)) for c in checks if c.status == "warning"] == [("interpreter advice", 2)]
    assert failed(path) == {}
    write(tmp_path / "p.toml", protocol())
    result = cli("inspect", path.name, "--scanner", "p.toml")
    assert (result.status, "named TE" in result.out, "named TE" in result.err) == (0, True, True)


def test_ge_rules_on_segments(design, tmp_path):
    assert "TRID" in str(failed(design, vendor="ge")["interpreter rules"][0])
    ge = seqsim.design(protocol(scanner={"vendor": "ge"}, timing={"dummy_scans": 0}))

    def without_empty_lobes(block):
        lobe = all(block.gradients) and not block.gx.amplitude
        return lobe and replace(block, gx=None)

    faults = failed(edited(ge, tmp_path, without_empty_lobes), vendor="ge")
    assert "unlike the first instance" in str(faults["interpreter rules"][0])


def test_what_is_unknown_is_listed_as_not_checked(design, tmp_path):
    statuses = {
        check.name: check.status for check in seqsim.inspect(edited(design, tmp_path, lambda b: None)).checks
    }
    assert statuses.pop("continuity") == "passed"
    assert set(statuses.values()) == {"not checked"}


@pytest.mark.slow
def test_a_failing_file_is_written_only_by_force(cli, tmp_path):
    content = protocol(scanner={"forbidden_echo_spacing_ms": [0.45, 0.55]}, readout={"echo_spacing_ms": 0.5})
    write(tmp_path / "p.toml", content)
    refused = cli("design", "p.toml", "-o", "out")
    assert (refused.status, (tmp_path / "out").exists()) == (1, False)
    assert "forbidden band" in refused.err
    forced = cli("design", "p.toml", "-o", "out", "--force")
    assert forced.status == 1
    assert "failed" in forced.err
    assert cli("inspect", "out/sequence.seq", "--scanner", "p.toml").status == 1
    assert cli("inspect", "out/sequence.seq").status == 0
