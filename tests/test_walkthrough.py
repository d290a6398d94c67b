"""The manual's walk, word for word, on simulated DICOM files."""

import csv
import os
import re
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
from pydicom import uid

from jmr import relax

PAGE = Path(__file__).parents[1] / "docs/walkthrough.md"
VOXEL_MM, SLICES = 2.0, 3


def write_dicom(folder, phantom):
    """Axial slices whose first voxel lies at the origin, with a file for each slice and echo."""
    folder.mkdir(parents=True)
    study, series = uid.generate_uid(), uid.generate_uid()
    for echo, level in np.ndindex(phantom.series.shape[3], SLICES):
        file = pydicom.Dataset()
        file.set_pixel_data(phantom.series[:, :, 0, echo].T.round().astype("u2"), "MONOCHROME2", 16)
        file.update(
            {
                "SOPClassUID": uid.MRImageStorage,
                "StudyInstanceUID": study,
                "SeriesInstanceUID": series,
                "Modality": "MR",
                "ImageType": ["ORIGINAL", "PRIMARY", "M"],
                "ScanningSequence": "SE",
                "MRAcquisitionType": "3D",
                "SeriesNumber": 1,
                "InstanceNumber": SLICES * echo + level + 1,
                "EchoNumbers": echo + 1,
                "EchoTime": round(float(phantom.train.echo_times_ms[echo]), 3),
                "RepetitionTime": 1200,
                "PixelSpacing": [VOXEL_MM, VOXEL_MM],
                "SliceThickness": VOXEL_MM,
                "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
                "ImagePositionPatient": [0, 0, VOXEL_MM * level],
            }
        )
        file.save_as(folder / f"{file.InstanceNumber}.dcm", enforce_file_format=True)


def mean_fractions(path):
    with path.open() as file:
        rows = csv.DictReader(file, delimiter="\t")
        return [float(row["mean"]) / 100 for row in rows if row["map"] == "MWFmap"]


@pytest.mark.skipif(sys.platform == "win32", reason="the commands are a POSIX shell's")
@pytest.mark.slow
def test_the_walk_ends_in_the_true_fractions(tmp_path, mrtrix):
    phantom = relax.myelin_phantom(size=48)
    write_dicom(tmp_path / "dicom/mese", phantom)
    truth = phantom.myelin_fraction
    labels = phantom.mask * np.where(truth > 0.08, 2, 1)
    # On a grid twice as fine. DICOM's first two axes point the other way than NIfTI's.
    fine = np.kron(labels, np.ones((2, 2, 2 * SLICES))).astype("i2")
    steps_mm = VOXEL_MM / 2 * np.array([-1, -1, 1])
    affine = nib.affines.from_matvec(np.diag(steps_mm), -steps_mm / 2)
    nib.save(nib.Nifti1Image(fine, affine), tmp_path / "segmentation.nii.gz")

    script = "".join(re.findall(r"^```sh\n(.*?)^```", PAGE.read_text(), re.DOTALL | re.MULTILINE))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True)

    found = mean_fractions(tmp_path / "myelin/regions.tsv")
    assert found == pytest.approx([truth[labels == n].mean() for n in (1, 2)], abs=0.025)
    assert found[1] > found[0] + 0.05
    assert mean_fractions(tmp_path / "study-myelin/regions.tsv") == pytest.approx(found, abs=1e-4)
