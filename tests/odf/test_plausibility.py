import numpy as np
import pytest
from scipy import special

from jmr import InputError, io, odf
from jmr.odf.models.plausibility import belonging_check, require_odfs
from jmr.odf.scan import checked_scan
from jmr.odf.sphere.harmonics import spherical_harmonics

RANDOM = np.random.default_rng(0)
AXES = RANDOM.normal(size=(400, 3))
AXES /= np.linalg.norm(AXES, axis=1, keepdims=True)


@pytest.mark.parametrize("volumes", [6, 15, 28, 45, 66])
def test_a_scan_a_phase_and_peaks_are_no_odfs(volumes):
    decay = np.exp(-2 * (0.3 + 1.4 * (AXES @ AXES[:volumes].T) ** 2))
    scan = np.where(np.arange(volumes) == 0, 1, decay) + RANDOM.normal(0, 0.03, decay.shape)
    assert scan.min() < 0
    for values in (scan, RANDOM.uniform(-3, 3, scan.shape), np.tile(AXES, 22)[:, :volumes]):
        with pytest.raises(InputError, match="no ODF"):
            require_odfs(values)


def test_tensors_are_no_odfs():
    tensors = 0.6e-3 * np.eye(3) + 0.5e-3 * AXES[:, :, None] * AXES[:, None]
    for rows, columns in (np.triu_indices(3), ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])):
        with pytest.raises(InputError, match="no ODF"):
            require_odfs(tensors[:, rows, columns])


@pytest.mark.parametrize("lmax", [2, 4, 8, 10])
def test_the_sharpest_odfs_pass_at_any_scale(lmax):
    for axes in (AXES, *(np.tile(axis, (400, 1)) for axis in np.eye(3))):
        for scale in (1e-4, 1e4):
            assert require_odfs(scale * spherical_harmonics(axes, lmax)) is None


def response(b_value, axial=1.7e-3, radial=0.3e-3):
    cosines, weights = special.roots_legendre(32)
    signal = 1000 * np.exp(-b_value * (radial + (axial - radial) * cosines**2))
    zonal = [special.sph_harm_y(order, 0, np.arccos(cosines), 0).real for order in (0, 2, 4)]
    return 2 * np.pi * (zonal @ (weights * signal))[None]


UNWEIGHTED = float(response(0)[0, 0])


def scan_of(b_value, snr):
    made = odf.fibre_phantom(b_value=float(b_value), snr=snr)
    return checked_scan(made.series, made.b_values, made.directions, made.mask, made.affine)


@pytest.mark.parametrize(("b_value", "snr"), [(1000, 6), (1000, 50), (3000, 15)])
def test_a_response_of_the_protocol_belongs_though_it_is_a_groups(b_value, snr):
    scan = scan_of(b_value=b_value, snr=snr)
    for gain, axial in ((1, 1.7e-3), (0.7, 1.55e-3), (1.5, 1.85e-3)):
        assert belonging_check(scan, gain * response(b_value, axial), gain * UNWEIGHTED).passed


@pytest.mark.parametrize(
    ("rows", "unweighted", "cause"),
    [
        (10 * response(1000), None, "scale"),
        (response(1000) / 1000, None, "scale"),
        (response(2500), None, "anisotropy"),
        (response(1000, axial=0.9e-3), None, "anisotropy"),
        (response(1000), 2 * UNWEIGHTED, "decay with b"),
    ],
)
def test_another_response_is_doubted_with_its_cause(rows, unweighted, cause):
    check = belonging_check(scan_of(b_value=1000, snr=25), rows, unweighted)
    assert not check.passed and cause in check.message


def test_mrtrixs_results_pass_and_a_brains_response_fails_on_fiber_cup(scans):
    def measured(folder, name):
        image = io.read_series(scans / f"odf/{folder}/{name}.nii.gz")
        table, mask = io.read_gradients(image), image.path.with_name("mask.nii.gz")
        voxels = io.read_mask(mask, image.grid)
        return checked_scan(image.data, table.b_values, table.directions, voxels, None)

    require_odfs(io.read_series(scans / "odf/mrtrix_msmt/ref_fod_wm.nii.gz").data.reshape(-1, 45))
    rows = io.read_response(scans / "odf/mrtrix_msmt/response_wm.txt")
    assert belonging_check(measured("mrtrix_msmt", "dwi"), rows[1:], rows[0, 0]).passed
    fiber_cup = measured("fibercup", "acq-1_b-1500")
    assert not belonging_check(fiber_cup, response(1500) / 10, None, any_scale=True).passed
