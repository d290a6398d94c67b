import csv
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

STORED = Path(__file__).parents[1] / "release/e9066f1"
# Neighbours among numbers of this size, as in the Allen atlas, are one number in float32.
FIRST, SECOND = 614454277, 614454278


def save_labels(path, labels, like):
    """Stored backwards along x, as another program may have done."""
    image = nib.Nifti1Image(labels, nib.load(like).affine, dtype=labels.dtype)
    image.as_reoriented([[0, -1], [1, 1], [2, 1]]).to_filename(path)
    return path


def rows_of(result):
    with (result.folder / "regions.tsv").open() as file:
        return {(int(r["label"]), r["map"]): r for r in csv.DictReader(file, delimiter="\t")}


@pytest.mark.parametrize(
    ("command", "name", "maps"),
    [
        ("myelin", "myelin", {"MWFmap", "MWFsd", "IEWFmap", "TB1map", "residual"}),
        ("mrf", "mrf", {"T1map", "T2map", "M0map"}),
        ("odf", "odf", {"gfa"}),
        ("pulse", "centred", {"speed"}),
        ("perfusion", "perfusion", {"speed", "diffusivity"}),
    ],
)
def test_every_fit_tabulates_its_scalar_maps(run, tmp_path, command, name, maps):
    like = STORED / name / "mask.nii.gz"
    mask = nib.load(like).get_fdata() > 0
    left = np.indices(mask.shape)[0] < mask.shape[0] // 2
    labels = np.where(left, FIRST, SECOND).astype(np.int32)
    file = save_labels(tmp_path / "labels.nii", labels, like)
    result = run(command, "--config", STORED / name / "settings.toml", "--regions", file)
    rows = rows_of(result)
    assert not {"mask", "fod", "velocity", "components"} & {name for _, name in rows}
    for label in (FIRST, SECOND):
        for map_name in maps:
            row, where = rows[label, map_name], (result[map_name], labels * mask, label)
            count = np.count_nonzero(labels[mask] == label)
            assert int(row["voxels"]) == count
            deviation = ndimage.standard_deviation(*where) * np.sqrt(count / (count - 1))
            expected = [
                ndimage.mean(*where),
                np.median(result[map_name][where[1] == label]),
                deviation,
            ]
            found = [float(row[key]) for key in ("mean", "median", "deviation")]
            assert found == pytest.approx(expected, rel=1e-4, abs=1e-6)


def test_voxels_without_a_value_do_not_count_and_an_empty_region_is_listed(run, tmp_path):
    like = STORED / "gated/mask.nii.gz"
    labels = np.ones(nib.load(like).shape, np.int16)
    labels[0, 0, 0] = 2
    file = save_labels(tmp_path / "labels.nii", labels, like)
    result = run("pulse", "--config", STORED / "gated/settings.toml", "--regions", file)
    rows, delay = rows_of(result), result["delay"]
    assert int(rows[1, "delay"]["voxels"]) == np.count_nonzero(delay)
    assert float(rows[1, "delay"]["mean"]) == pytest.approx(delay[delay != 0].mean(), abs=0.1)
    assert (rows[2, "delay"]["voxels"], rows[2, "delay"]["lowest"]) == ("0", "n/a")
    assert int(rows[1, "amplitude"]["voxels"]) == labels.size - 1
    assert (rows[2, "speed"]["voxels"], rows[2, "speed"]["mean"]) == ("0", "n/a")


@pytest.mark.parametrize(
    ("value", "shape", "cause"),
    [
        (1.5, (10, 10, 3), "whole numbers"),
        (-1, (10, 10, 3), "whole numbers"),
        (np.inf, (10, 10, 3), "whole numbers"),
        (0, (10, 10, 3), "no label"),
        (1, (10, 10, 4), "not on the scan's grid"),
        (1, (10, 10, 3, 2), "2 volumes"),
    ],
)
def test_faulty_labels_are_refused(refusal, tmp_path, value, shape, cause):
    scan = STORED / "scans/dwi.nii.gz"
    nib.save(
        nib.Nifti1Image(np.full(shape, value, "f4"), nib.load(scan).affine), tmp_path / "l.nii"
    )
    assert cause in refusal("odf", scan, "--regions", tmp_path / "l.nii")
