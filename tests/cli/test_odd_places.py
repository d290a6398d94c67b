import os
import shlex
import shutil
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from jmr import JmrWarning, io

SCANS = Path(__file__).parents[1] / "release/e9066f1/scans"
TENSOR = ("--model", "tensor")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have no such names")
def test_a_folder_named_in_latin_1_and_a_finders_litter(run, tmp_path):
    folder = Path(shutil.copytree(SCANS, tmp_path / os.fsdecode(b"M\xfcller")))
    (folder / "out").mkdir()
    (folder / "out/.DS_Store").touch()
    result = run("odf", folder / "dwi.nii.gz", *TENSOR, output=folder / "out")
    assert result["FA"].max() > 0.5
    assert any("settings.toml" in warning for warning in result.record["warnings"])


def test_the_home_of_an_unknown_user(refusal, tmp_path):
    (tmp_path / "config.toml").write_text('mask = "~nobody-here/mask.nii"')
    assert "no such user" in refusal(
        "odf", SCANS / "dwi.nii.gz", "--config", tmp_path / "config.toml"
    )


def test_the_suggested_command_survives_an_apostrophe(refusal, tmp_path):
    (folder := tmp_path / "Ann's scan").mkdir()
    assert shlex.split(refusal("odf", folder).partition("with: ")[2])[-1] == str(folder)


def test_a_qform_and_an_sform_that_disagree(tmp_path):
    image = nib.Nifti1Image(np.zeros((4, 4, 4), "f4"), None)
    image.set_qform(np.eye(4), 1), image.set_sform(nib.affines.from_matvec(np.eye(3), [5, 0, 0]), 1)
    image.to_filename(tmp_path / "a.nii")
    with pytest.warns(JmrWarning, match="place it differently"):
        assert io.read_image(tmp_path / "a.nii").grid.affine[0, 3] == 5
