import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import scipy.io

from jmr import InputError, JmrWarning, io

TIMES_S = 0.01 * np.arange(1, 13)


def saved(path, data, affine=None, **fields):
    nib.save(nib.Nifti1Image(np.asarray(data, "f4"), np.eye(4) if affine is None else affine), path)
    if fields:
        path.with_suffix(".json").write_text(json.dumps(fields))
    return path


def files(folder, times_s, name="e{}", **fields):
    return [
        saved(folder / f"{name.format(n)}.nii", np.full((2, 2, 1), n), EchoTime=float(t), **fields)
        for n, t in enumerate(times_s, start=1)
    ]


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("x{}", {"ImageType": ["ORIGINAL", "PRIMARY", "P"]}),
        ("x{}", {"ImageType": "DERIVED\\PRIMARY\\T2 MAP"}),
        ("sub-1_echo-{}_part-phase_MESE", {}),
        ("e{}_ph", {}),
    ],
)
def test_phases_and_derived_maps_are_left_out(tmp_path, name, fields):
    others = files(tmp_path, [0.01, 0], name, **fields)
    with pytest.warns(JmrWarning, match="Left out.*and 1 more"):
        echoes = io.read_echo_series([*others, *files(tmp_path, TIMES_S)])
    assert echoes.image.data[0, 0, 0].tolist() == list(range(1, 13))


def test_echoes_that_are_all_derived_are_kept_and_all_phases_refused(tmp_path):
    assert io.read_echo_series(files(tmp_path, TIMES_S, ImageType=["DERIVED"])).spacing_ms == 10
    with pytest.raises(InputError, match="phase image"):
        io.read_echo_series(files(tmp_path, TIMES_S, ImageType=["PHASE"]))


@pytest.mark.parametrize(("first_ms", "spacing_ms"), [(10.32, 10.32), (6.6, 6.6), (14, 8.4)])
def test_times_rounded_to_milliseconds(tmp_path, first_ms, spacing_ms):
    times_s = ((first_ms + spacing_ms * np.arange(32)) / 1000).round(3)
    echoes = io.read_echo_series(files(tmp_path, times_s))
    assert echoes.spacing_ms == pytest.approx(spacing_ms, abs=0.01)
    assert echoes.first_echo_ms == pytest.approx(first_ms, abs=0.1)


def test_what_a_given_spacing_overrules_and_what_it_does_not(tmp_path):
    assert io.read_echo_series(files(tmp_path, [0.01] * 12), 10.0).first_echo_ms == 10
    late = saved(tmp_path / "late.nii", np.ones((2, 2, 1, 12)), EchoTime=list(TIMES_S + 0.005))
    assert io.read_echo_series([late], 10.0).first_echo_ms == 15
    in_ms = saved(tmp_path / "ms.nii", np.ones((2, 2, 1, 12)), EchoTime=list(1000 * TIMES_S))
    with pytest.warns(JmrWarning, match="--echo-spacing won"):
        assert io.read_echo_series([in_ms], 10.0).first_echo_ms == 10
    for times_s in (TIMES_S, [0.01] * 12):
        paths = files(tmp_path, times_s)
        with pytest.raises(InputError, match="missing echo"):
            io.read_echo_series(paths[:2] + paths[3:], 10.0)


@pytest.mark.parametrize(
    ("sequence", "gradient"), [("GR", True), (["SE", "GR"], False), ("GR\\SE", False), (None, None)]
)
def test_gradient_echoes_are_told_from_grase(tmp_path, sequence, gradient):
    paths = files(tmp_path, TIMES_S, ScanningSequence=sequence)
    assert io.read_echo_series(paths).gradient_echoes is gradient


@pytest.mark.filterwarnings("ignore::jmr.errors.JmrWarning")
def test_a_matlab_file_with_a_slice_its_mask_and_more(tmp_path):
    series, path = np.random.default_rng(0).random((5, 4, 12), "f4"), tmp_path / "scan.mat"
    arrays = {"echoes": series, "mask": series[..., 0] > 0.5, "TE": TIMES_S}
    scipy.io.savemat(path, arrays)
    image = io.read_echo_series([path], 10.0).image
    np.testing.assert_array_equal(image.data[:, :, 0], series)
    np.testing.assert_array_equal(io.read_mask(path, image.grid)[..., 0], arrays["mask"])
    scipy.io.savemat(path, arrays | {"phase": -series})
    with pytest.raises(InputError, match="--variable"):
        io.read_echo_series([path], 10.0)
    assert io.read_echo_series([path], 10.0, variable="phase").image.data.max() < 0
    with pytest.raises(InputError, match=r"no array 'echo'.*echoes \(5, 4, 12\)"):
        io.read_echo_series([path], 10.0, variable="echo")


def test_a_mask_with_another_origin_is_used_only_on_request(tmp_path):
    mask, flipped = np.arange(24).reshape(2, 3, 4) < 7, np.diag([-1.0, 1, 1, 1])
    image = io.upright(io.read_image(saved(tmp_path / "scan.nii", mask, flipped)))
    path = saved(tmp_path / "mask.nii", mask, flipped + 20 * np.eye(4, k=3))
    with pytest.raises(InputError, match="--ignore-mask-origin"):
        io.read_mask(path, image.grid)
    found = io.read_mask(path, image.grid, ignore_origin=True)
    np.testing.assert_array_equal(found, image.data[..., 0] > 0)


def test_philips_magnitudes_are_picked_ordered_and_scaled(tmp_path):
    """nibabel ships this scanner's header without its images, so each is filled with its number."""
    header = Path(nib.__file__).parent / "tests/data/T1_3echo_mag_real_imag_phase.PAR"
    (tmp_path / "scan.PAR").write_bytes(header.read_bytes())
    rows = np.loadtxt([line for line in header.read_text().splitlines() if line[:1] == " "])
    np.arange(len(rows), dtype="<u2").repeat(80 * 80).tofile(tmp_path / "scan.REC")
    with pytest.warns(JmrWarning, match="^9 volumes"):
        echoes = io.read_echo_series([tmp_path / "scan.PAR"])
    expected = np.zeros((30, 3))
    for plane, echo, index, scale_slope in rows[rows[:, 4] == 0][:, [0, 1, 6, 13]]:
        expected[int(plane) - 1, int(echo) - 1] = index / scale_slope
    np.testing.assert_allclose(echoes.image.data[0, 0], expected, rtol=1e-6)
    assert (echoes.first_echo_ms, echoes.spacing_ms) == pytest.approx((1.29, 1.99))
    assert (echoes.gradient_echoes, echoes.slice_selective) == (True, False)
    (tmp_path / "scan.REC").unlink()
    with pytest.raises(InputError, match=r"scan\.REC does not exist"):
        io.read_echo_series([tmp_path / "scan.PAR"])
