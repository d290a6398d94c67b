import numpy as np
import pytest

from jmr import io, odf, relax
from jmr.scan.foreground import foreground
from jmr.scan.values import value_checks

X, Y, _ = np.indices((40, 40, 2)) / 40 - 0.5
HEAD = np.hypot(X, Y) < 0.4
WHOLE = np.ones_like(HEAD)
CLEAN = (HEAD * (1000 + 600 * X))[..., None] * np.exp(-np.arange(1, 17) / 3)
NOISE = np.random.default_rng(0).normal(0, 5, (*CLEAN.shape, 2)) @ [1, 1j]
COMPLEX = CLEAN * np.exp(9j * (X + Y**2))[..., None] + NOISE
MAGNITUDES, PHASE = np.abs(COMPLEX), np.angle(COMPLEX)


def failures(series, mask=HEAD, **keywords):
    checks = value_checks(series, mask, **keywords)
    return {check.name: check.message for check in checks if not check.passed}


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("blanked", [False, True])
@pytest.mark.parametrize(
    "phase",
    [PHASE, np.rint(PHASE / np.pi * 4095), np.rint((PHASE / np.pi + 1) * 2047.5), np.angle(NOISE)],
    ids=["radians", "signed", "unsigned", "noise"],
)
def test_a_phase_image_is_named(phase, blanked, signed):
    series = phase * HEAD[..., None] if blanked else phase
    assert "The series holds a phase" in failures(series, signed=signed)["magnitudes"]


def test_so_is_one_that_is_the_same_in_every_volume():
    assert "holds a phase" in failures(PHASE[..., [0] * 8])["magnitudes"]


def test_phase_volumes_are_listed_with_the_way_to_cut_them_out():
    after = failures(np.concatenate([MAGNITUDES, PHASE], axis=3))["magnitudes"]
    assert "Volumes 16 to 31 " in after and "-coord 3 0:15 " in after
    between = np.stack([MAGNITUDES, 1000 * (PHASE + np.pi)], axis=4).reshape(*HEAD.shape, -1)
    message = failures(between)["magnitudes"]
    assert "Volumes 1, 3, … 31 " in message and "-coord 3 0:2:30 " in message


def test_regions_below_zero_are_no_magnitudes_but_real_noise_is_sound():
    assert "far below zero" in failures(COMPLEX.real)["magnitudes"]
    assert not failures(COMPLEX.real, signed=True)
    assert not failures(CLEAN + NOISE.real, WHOLE)
    assert value_checks(COMPLEX, HEAD) == ()


@pytest.mark.parametrize("slope", [1.0, 0.37])
@pytest.mark.parametrize("share", [0.05, 0.3, 0.9])
def test_a_ceiling_is_found_with_the_share_of_voxels_that_reach_it(share, slope):
    ceiling = np.rint(np.quantile(MAGNITUDES[HEAD, 0], 1 - share))
    capped = slope * np.minimum(np.rint(MAGNITUDES), ceiling)
    for mask in (HEAD, WHOLE):
        _, check = value_checks(capped, mask)
        assert not check.passed and f"capped at {slope * ceiling:g}" in check.message
        assert check.value == pytest.approx(share, abs=0.02)


def test_what_only_resembles_a_ceiling_is_sound():
    vessels = MAGNITUDES.copy()
    vessels[20, 10:15] = 4095
    dip = 0.5 * np.exp(-(np.maximum(np.arange(16) - 6 - 4 * X[..., None], 0) ** 2) / 9)
    for name, series in {
        "a few vessels": vessels,
        "constant regions": np.where(X[..., None] > 0, 1.0, 0.95) * CLEAN[20, 20, 0],
        "a baseline without noise": 500 * (0.5 + dip),
        "over the first echo": MAGNITUDES / MAGNITUDES[..., :1],
        "few levels": np.rint((CLEAN[20, 20, 0] + 8 * NOISE.real) / 60),
        "NaN": np.where(HEAD[..., None], MAGNITUDES, np.nan),
    }.items():
        assert not failures(series, WHOLE), name


@pytest.mark.parametrize("snr", [3, 20, 1e9])
def test_phantoms_are_sound(snr):
    for phantom in (odf.fibre_phantom(snr=snr), relax.myelin_phantom(snr=snr)):
        assert not failures(phantom.series, phantom.mask)


@pytest.mark.parametrize(
    "name",
    [
        "odf/mdt_b6k/dwi",
        "odf/mrtrix_msmt/dwi",
        "odf/toshiba_oblique/ortho",
        "relax/brain_mese56/mese",
    ],
)
def test_measured_scans_are_sound_until_they_are_capped(scans, name):
    series = io.read_series(scans / f"{name}.nii.gz").data
    mask = foreground(series.mean(axis=-1))
    assert not failures(series, mask)
    ceiling = np.quantile(series[mask].max(axis=-1), 0.9)
    assert list(failures(np.minimum(series, ceiling), mask)) == ["ceiling"]
