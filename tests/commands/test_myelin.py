import csv
import json

import nibabel as nib
import numpy as np
import pytest


def test_myelin_shows_white_matter(run, scans):
    folder = scans / "relax/brain_mese56"
    result = run("myelin", folder / "mese.nii.gz", "--mask", folder / "mask.nii.gz")
    mwf, mask = result["MWFmap"][..., 0], result["mask"][..., 0] > 0
    assert (result.record["verdict"], result.record["warnings"]) == ("good", [])
    assert 4 < mwf[mask].mean() < 12
    splenium, caudate = mwf[110:118, 52:60], mwf[72:78, 62:66]
    assert splenium.mean() > caudate.mean() + 5


def test_plain_exponentials_agree_with_qmrlab_on_the_cord(run, scans):
    folder = scans / "relax/cord_mese32"
    options = ("--mask", folder / "mask.nii.gz", "--model", "exponential", "--method", "regnnls")
    result = run(
        "myelin", folder / "mese.nii.gz", *options, "--t2-range", 15, 400, "--t2-count", 120
    )
    mask, theirs = result["mask"] > 0, nib.load(folder / "peer_mwf_percent.nii.gz").get_fdata()
    assert np.corrcoef(result["MWFmap"][mask], theirs[mask])[0, 1] >= 0.98


# Two dropped echoes must not cost a method the bound that it meets on the whole phantom.
@pytest.mark.parametrize("method", [pytest.param("pooled", marks=pytest.mark.slow), "lobes"])
def test_dropped_echoes_a_given_b1_and_the_spectrum(method, run, phantom_folder, tmp_path):
    folder = phantom_folder("myelin")
    image = nib.load(folder / "mese.nii.gz")
    spoilt = image.get_fdata()
    spoilt[..., [1, 20]] = np.nan
    nib.save(nib.Nifti1Image(spoilt, image.affine), tmp_path / "spoilt.nii")
    options = ("--method", method, "--echo-spacing", 8, "--mask", folder / "mask.nii.gz")
    options += ("--b1", folder / "truth_TB1map.nii.gz")
    result = run("myelin", tmp_path / "spoilt.nii", *options, "--spectrum", "--drop-echoes", 2, 21)
    mask, truth = result["mask"] > 0, nib.load(folder / "truth_MWFmap.nii.gz").get_fdata()
    assert np.sqrt(np.square(result["MWFmap"] - truth)[mask].mean()) < 1.8
    short, spectra = (
        np.loadtxt(result.folder / "spectrum.tsv", skiprows=1) <= 40,
        result["spectrum"][mask],
    )
    np.testing.assert_allclose(
        100 * spectra @ short / spectra.sum(axis=1), result["MWFmap"][mask], atol=1e-3
    )
    assert 0.06 < np.median(result["T2map_ie"][mask]) < 0.09


@pytest.mark.parametrize(
    ("fields", "check"),
    [({"ScanningSequence": "GR"}, "spin_echoes"), ({"MRAcquisitionType": "2D"}, "slice_profile")],
)
def test_a_sequence_that_the_model_lacks_is_doubted(run, phantom_folder, tmp_path, fields, check):
    (tmp_path / "mese.nii.gz").symlink_to(phantom_folder("myelin") / "mese.nii.gz")
    (tmp_path / "mese.json").write_text(json.dumps(fields))
    record = run("myelin", tmp_path / "mese.nii.gz", "--echo-spacing", 8).record
    assert [own["name"] for own in record["checks"] if not own["passed"]] == [check]


def test_the_measured_cord_agrees_with_regnnls(run, scans):
    scan = scans / "relax/cord_mese32/mese.nii.gz"
    ours, peer = run("myelin", scan), run("myelin", scan, "--method", "regnnls", output="peer")
    assert abs((ours["MWFmap"] - peer["MWFmap"])[peer["MWFmap"] > 30].mean()) < 6
    assert ours.record["verdict"] == "good"


def test_each_region_counts_its_outliers(run, phantom_folder, tmp_path):
    folder = phantom_folder("myelin")
    image = nib.load(folder / "mese.nii.gz")
    series, middle = image.get_fdata(), image.shape[0] // 2
    series[middle + 6 : middle + 9, middle, 0, ::3] *= 1.3
    halves = 1 + (np.indices(image.shape[:3])[0] > middle)
    nib.save(nib.Nifti1Image(series, image.affine), tmp_path / "flow.nii")
    nib.save(nib.Nifti1Image(halves.astype("i2"), image.affine), tmp_path / "halves.nii")
    options = ("--mask", folder / "mask.nii.gz", "--regions", tmp_path / "halves.nii")
    result = run("myelin", tmp_path / "flow.nii", "--echo-spacing", 8, *options)
    with (result.folder / "regions.tsv").open() as file:
        counts = {row["label"]: row["outliers"] for row in csv.DictReader(file, delimiter="\t")}
    assert counts == {"1": "0", "2": f"{result['outliers'].sum():.0f}"}
    assert result["outliers"][middle + 6 : middle + 9, middle].all()
