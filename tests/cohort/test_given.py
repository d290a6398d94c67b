"""Files that the options name for all the scans of a cohort."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from jmr import io
from jmr.cli import main
from jmr.cohort.given import check_given_files
from jmr.cohort.options import CohortOptions
from jmr.cohort.scans import SUFFIXES, find_scans
from jmr.commands.odf.options import OdfOptions
from jmr.commands.perfusion.options import PerfusionOptions
from jmr.commands.pulse.options import PulseOptions
from jmr.errors import InputError

SCANS = Path(__file__).parents[1] / "release/e9066f1/scans"


def study(folder, command, *prefixes):
    """Empty scans, which suffice for what is decided before any is read."""
    for prefix in prefixes:
        (own := folder / prefix.split("_")[0] / "any").mkdir(parents=True, exist_ok=True)
        (own / f"{prefix}_{SUFFIXES[command][0]}.nii.gz").touch()
    return folder


def filled(path):
    path.write_text("1")
    return path


@pytest.mark.parametrize(
    ("command", "flag", "file"),
    [
        ("odf", "--mask", "brain.nii.gz"),
        ("myelin", "--b1", "b1.nii.gz"),
        ("pulse", "--physio", "physio.tsv.gz"),
        ("pulse", "--labels", "vessels.nii.gz"),
        ("perfusion", "--lesion", "lesion.nii.gz"),
        ("perfusion", "--aif", "arteries.nii.gz"),
    ],
)
def test_one_subjects_file_is_refused_for_two(command, flag, file, tmp_path, refusal):
    root = study(tmp_path / "bids", command, "sub-1", "sub-2")
    message = refusal("cohort", command, root, flag, filled(tmp_path / file))
    assert f"{flag} names one subject's file" in message


def test_two_runs_of_one_subject_share_vessels_but_no_recording(tmp_path):
    scans = find_scans(study(tmp_path, "pulse", "sub-1_run-1", "sub-1_run-2"), "pulse")
    vessels = PulseOptions(labels=filled(tmp_path / "vessels.nii"))
    assert check_given_files(vessels, CohortOptions(), scans) == []
    with pytest.raises(InputError, match="--physio"):
        check_given_files(PulseOptions(physio=filled(tmp_path / "p.tsv")), CohortOptions(), scans)


def test_a_shared_curve_is_doubted_and_a_shared_gradient_table_is_not(tmp_path):
    scans = find_scans(study(tmp_path, "perfusion", "sub-1", "sub-2"), "perfusion")
    text = filled(tmp_path / "numbers.txt")
    (doubt,) = check_given_files(PerfusionOptions(aif=text), CohortOptions(), scans)
    assert "share the curve of --aif" in doubt
    assert check_given_files(OdfOptions(grad=text), CohortOptions(), scans) == []


def test_an_atlas_serves_all_subjects_with_a_warning(tmp_path, capsys):
    root, tree, atlas = tmp_path / "bids", tmp_path / "out", tmp_path / "atlas.nii.gz"
    for subject in ("sub-1", "sub-2"):
        (root / subject / "dwi").mkdir(parents=True)
        for ending in ("nii.gz", "bval", "bvec"):
            shutil.copy(SCANS / f"dwi.{ending}", root / subject / f"dwi/{subject}_dwi.{ending}")
    grid = io.read_series(SCANS / "dwi.nii.gz").grid
    io.write_image(atlas, np.ones(grid.shape), grid)
    words = ["cohort", "odf", root, "-o", tree, "--model", "tensor", "--regions", atlas, "--quiet"]
    assert main([*map(str, words)]) == 0
    warning = "2 subjects share the image of --regions"
    assert warning in capsys.readouterr().err
    assert warning in (tree / "report.html").read_text()
    assert "sub-2" in (tree / "regions.tsv").read_text()
