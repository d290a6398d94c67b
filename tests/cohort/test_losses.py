"""What a cohort must not lose or mix up in silence."""

import csv
import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jmr.cli import main
from jmr.cohort.given import overridden_flags
from jmr.cohort.jobs import result_folder_of
from jmr.cohort.options import CohortOptions
from jmr.cohort.scans import find_scans
from jmr.cohort.summary import Outcome, write_summary
from jmr.cohort.tilts import tilt_doubts
from jmr.commands.odf.options import OdfOptions

STORED = Path(__file__).parents[1] / "release/e9066f1/odf"


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return root


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def test_namesakes_have_results_and_rows_of_their_own(tmp_path):
    names = (f"sub-1/ses-{n}/dwi/sub-1_dwi.nii" for n in (1, 2))
    scans, tree = find_scans(touch(tmp_path / "bids", *names), "odf"), tmp_path / "out"
    for number, scan in enumerate(scans):
        result = Path(shutil.copytree(STORED, result_folder_of(scan, "odf", tree)))
        record = json.loads((result / "run.json").read_text())
        record["summary"] |= {"misfit": 1.5 + number, "bad_volumes": 3 * number, "bad_slices": 0}
        (result / "run.json").write_text(json.dumps(record))
        (result / "report.html").touch()
        (result / "regions.tsv").write_text(f"label\tmean\tsd\n123456789\t-{number}.25\tn/a\n")
    write_summary(tree, "odf", dict.fromkeys(scans, Outcome("done")), [])

    first, second = table(tree / "summary.tsv")
    assert "ses-1" in first["scan"] and "ses-2" in second["scan"]
    assert (first["misfit"], second["misfit"], second["bad_volumes"]) == ("1.5", "2.5", "3")
    assert "bad volumes: 3" in (tree / "report.html").read_text()
    assert [list(row.values())[1:] for row in table(tree / "regions.tsv")] == [
        [first["scan"], "123456789", "-0.25", "n/a"],
        [second["scan"], "123456789", "-1.25", "n/a"],
    ]


def test_what_looks_like_a_scan_is_listed(tmp_path, capsys, refusal):
    strays = [
        "Sub-3/dwi/Sub-3_dwi.nii.gz",
        "sub-2/dwi/sub-2_DWI.nii",
        "sub-2/dwi/sub-2_acq-b1000-ap_dwi.nii.gz",
        "sub-2/dwi/sub-2_dti.nii",
        "sub-2/dwi/sub-2_dwi (1).nii",
        "sub-2/dwi/sub-2_dwi.mif",
        "sub-2/dwi/sub-2_part-real_run-3_dwi.nii",
        "sub-2/dwi/sub-2_run-1_run-2_dwi.nii",
        "sub-2/sub-2_dwi.nii",
    ]
    root = touch(tmp_path / "bids", *strays, "sub-2/dwi/sub-2_dti.bval")
    assert "Sub-3_dwi" in refusal("cohort", "odf", root)

    others = ("dwi.nii", "dwi.mif", "part-phase_dwi.nii", "dwiref.nii", "acq-dwi_T1w.nii")
    touch(root, *(f"sub-1/dwi/sub-1_{name}" for name in (*others, "dwi_mask.nii")))
    touch(root, "derivatives/sub-1_dwi.nii", "sub-1/dwi/._sub-1_dwi.nii")
    (root / "dwi.bval").write_text("0 0")
    assert main(["cohort", "odf", str(root), "-o", str(tmp_path / "out"), "--quiet"]) == 0
    assert ", ".join(strays) in capsys.readouterr().err
    rows = table(tmp_path / "out/summary.tsv")
    assert [row["scan"] for row in rows if row["status"] == "not read"] == strays


@pytest.mark.parametrize(("tilt_deg", "own_file", "doubts"), [(1, 0, 0), (12, 0, 1), (12, 1, 0)])
def test_a_shared_bvec_over_different_tilts_is_doubted(tmp_path, tilt_deg, own_file, doubts):
    for number, angle_deg in enumerate((0, 0.5, tilt_deg)):
        turn = Rotation.from_euler("x", angle_deg, degrees=True).as_matrix()
        name = f"sub-{number}/dwi/sub-{number}_dwi.nii"
        image = nib.Nifti1Image(np.zeros((2, 2, 2, 7)), nib.affines.from_matvec(2 * turn))
        nib.save(image, touch(tmp_path, name) / name)
    touch(tmp_path, "dwi.bvec", *["sub-2/dwi/sub-2_dwi.bvec"] * own_file)
    scans = find_scans(tmp_path, "odf")
    found = tilt_doubts(scans, scans[:1], OdfOptions())
    assert len(found) == doubts
    assert all("dwi.bvec" in doubt and "sub-2_dwi" in doubt and "12°" in doubt for doubt in found)


def test_flags_that_override_each_other_say_so():
    options = OdfOptions(mask=Path("mask.nii"), regions=Path("atlas.nii"))
    cohort = CohortOptions(masks=Path("masks"), segmentations=Path("atlases"))
    assert overridden_flags(options, cohort) == [
        "--mask has no effect, since --masks is given.",
        "--regions has no effect, since --segmentations is given.",
    ]
    assert not overridden_flags(options, CohortOptions()) + overridden_flags(OdfOptions(), cohort)
