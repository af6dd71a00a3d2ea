"""The phase of complex images against closed forms, with an object and a field of view off the centre.

By our convention, a pulse of phase 0 gives a positive signal, whose phase falls by 2π f t.
"""

import nibabel
import numpy as np
import pypulseq as pp
import pytest
from samples import phantom, protocol

import seqsim
from seqsim.hardware.coils import CoilArray

FOV, COUNT, CENTRE = 0.096, 24, np.array([0.013, -0.009])
SYSTEM = pp.Opts(max_grad=60, grad_unit="mT/m", max_slew=190, slew_unit="T/m/s")
OFFSET_HZ, SLOPE_HZ_M = 7.0, np.array([70.0, -40.0])


def sloped_field():
    """An ellipse whose field offset is linear in x and y."""
    x, y, _ = (np.indices((96, 80, 1)).T - [47.5, 39.5, 0]).T * 1e-3
    inside = ((x - 0.011) / 0.034) ** 2 + ((y + 0.007) / 0.030) ** 2 < 1
    b0 = OFFSET_HZ + SLOPE_HZ_M[0] * x + SLOPE_HZ_M[1] * y
    maps = {"pd": inside, "b0_hz": b0, "t1_ms": 900, "t2_ms": 500, "tensor_mm2_s": 1e-6, "voxel_mm": 1}
    return {"maps": maps}


def readout():
    gx = pp.make_trapezoid("x", flat_area=COUNT / FOV, flat_time=COUNT * 10e-6, system=SYSTEM)
    return gx, pp.make_adc(COUNT, dwell=10e-6, delay=gx.rise_time)


def prephaser(axis, area):
    return pp.make_trapezoid(axis, area=area, duration=1e-3, system=SYSTEM)


def gradient_echo_epi(seq, half_step):
    """Returns the time from the excitation to ky = 0."""
    gx, adc = readout()
    first = -COUNT / 2 + half_step
    seq.add_block(pp.make_block_pulse(np.pi / 2, duration=0.2e-3, use="excitation"))
    seq.add_block(prephaser("x", -gx.area / 2), prephaser("y", first / FOV), pp.make_delay(10e-3))
    blip = pp.make_trapezoid("y", area=1 / FOV, duration=0.1e-3, system=SYSTEM)
    for line in range(COUNT):
        seq.add_block(pp.scale_grad(gx, (-1) ** line), adc)
        seq.add_block(blip)
    return 0.1e-3 + 10e-3 + pp.calc_duration(gx) / 2 - first * (pp.calc_duration(gx) + 0.1e-3)


def gradient_echo_lines(seq, _):
    """Returns the time from each line's pulse to kx = 0."""
    gx, adc = readout()
    for line in range(COUNT):
        rf, gy, rewinder = pp.make_sinc_pulse(
            np.pi / 18,
            duration=1e-3,
            slice_thickness=FOV / COUNT,
            apodization=0.5,
            return_gz=True,
            system=SYSTEM,
            use="excitation",
        )
        gy.channel = "y"
        rf.freq_offset = gy.amplitude * (CENTRE[1] + (line - COUNT // 2) * FOV / COUNT)
        rf.phase_offset = -2 * np.pi * rf.freq_offset * 0.5e-3
        seq.add_block(rf, gy)
        seq.add_block(prephaser("x", -gx.area / 2), prephaser("y", rewinder.area), pp.make_delay(15e-3))
        seq.add_block(gx, adc)
        seq.add_block(pp.make_delay(10))
    return 0.5e-3 + gy.fall_time + 15e-3 + pp.calc_duration(gx) / 2


def written(build, path, half_step=0, **definitions):
    seq = pp.Sequence(SYSTEM)
    echo_time = build(seq, half_step)
    grid = {"FOV": [FOV, FOV, 1e-3], "Matrix": [COUNT, COUNT], "FOVCenter": [*CENTRE, 0]}
    for key, value in (grid | definitions).items():
        seq.set_definition(key, value)
    seq.write(str(path))
    return echo_time


def positions(images):
    """x and y of the first slice's pixels, in m."""
    index = np.indices(images.data.shape[:2])
    return (np.tensordot(images.affine[:2, :2], index, 1) + images.affine[:2, 3, None, None]) * 1e-3


def phase_error(image, expected, where):
    assert where.sum() > 40
    return np.abs(np.angle(image * np.exp(-1j * expected)))[where].max()


@pytest.mark.parametrize(
    ("build", "half_step"), [(gradient_echo_epi, 0), (gradient_echo_epi, 0.5), (gradient_echo_lines, 0)]
)
def test_a_gradient_echo_has_the_phase_of_the_field(tmp_path, build, half_step):
    echo_time = written(build, tmp_path / "a.seq", half_step)
    simulation = seqsim.simulate(tmp_path / "a.seq", sloped_field())
    # The edge rings, which the closed form leaves out: up to 0.04 rad with no window, and 0.015 by default.
    images = seqsim.recon(simulation, taper=1, complex=True)
    x, y = positions(images)
    expected = -2 * np.pi * echo_time * (OFFSET_HZ + SLOPE_HZ_M[0] * x + SLOPE_HZ_M[1] * y)
    inside = ((x - 0.011) / 0.034) ** 2 + ((y + 0.007) / 0.030) ** 2 < 0.5
    assert np.ptp(expected[inside]) > 0.3
    assert phase_error(images.data[:, :, 0, 0], expected, inside) < 0.005


@pytest.mark.parametrize(
    ("kind", "coils", "keys"),
    [
        ("se-epi", 1, {"shots": 2, "averages": 2, "partial_fourier": 0.75}),
        ("se-epi", 4, {"reversed_b0": True}),
        ("se-epi", 8, {"acceleration": 2, "interpolation": 2}),
        ("line-scan", 1, {}),
        ("line-scan", 4, {"interpolation": 2}),
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_spin_echo_has_only_the_first_coils_phase(kind, coils, keys):
    """The echo refocuses the field offset, and a refocusing pulse along the spins leaves their phase at 0.

    A line scan's two further 90° pulses add up to 180° about the other axis, which reverses the sign.
    """
    content = protocol(kind, scanner={"coils": coils}, geometry={"center_mm": [9, -7, 5]}, readout=keys)
    simulation = seqsim.simulate(
        seqsim.design(content), phantom((60, 70, 60), b0_hz=11, center_mm=[4, -5, 0])
    )
    images, plain = seqsim.recon(simulation, complex=True), seqsim.recon(simulation)
    assert (images.data.dtype, plain.data.dtype) == (np.complex64, np.float32)
    assert np.abs(images.data) == pytest.approx(plain.data, rel=1e-6)
    x, y = positions(images)
    array = CoilArray(coils, np.array([[-0.026, -0.04, -0.03], [0.034, 0.03, 0.03]]))
    points = np.c_[x.ravel(), y.ravel(), np.full(x.size, 0.005)]
    first_coil = np.angle(array.sensitivities(points)[0]).reshape(x.shape)
    expected = first_coil + np.pi * (kind == "line-scan")
    inside = (np.abs(x - 0.004) < 0.018) & (np.abs(y + 0.005) < 0.018)
    for volume in np.moveaxis(images.data[:, :, 0], -1, 0):
        assert phase_error(volume, expected, inside) < 0.02


@pytest.mark.slow
def test_complex_images_are_saved_plotted_and_fitted(tmp_path):
    simulation = seqsim.simulate(seqsim.design(protocol(readout={"reversed_b0": True})), phantom(), snr=30)
    images, plain = seqsim.recon(simulation, complex=True), seqsim.recon(simulation)
    images.save(tmp_path / "complex")
    plain.save(tmp_path / "plain")
    extra = {p.name for p in (tmp_path / "complex").iterdir()} - {
        p.name for p in (tmp_path / "plain").iterdir()
    }
    assert extra == {"dwi_phase.nii.gz", "reversed_phase.nii.gz"}
    size, phase = (nibabel.load(tmp_path / f"complex/{n}.nii.gz").get_fdata() for n in ("dwi", "dwi_phase"))
    assert (size * np.exp(1j * phase))[::-1] == pytest.approx(images.data, abs=1e-6)
    assert seqsim.fit(images)["md"] == pytest.approx(seqsim.fit(plain)["md"], abs=1e-8)
    shown, usual = (each.figure().axes[0].images[0].get_array().data for each in (images, plain))
    assert shown == pytest.approx(usual, rel=1e-6)
