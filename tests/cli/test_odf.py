import subprocess

import nibabel as nib
import numpy as np
from scipy import ndimage


def test_mrtrix_finds_our_peaks_and_they_follow_the_bundles(run, scans, mrtrix):
    folder = scans / "odf/fibercup"
    result = run("odf", folder / "acq-1_b-1500.nii.gz", "--mask", folder / "mask.nii.gz")
    fod, found = result.folder / "fod.nii.gz", result.folder / "mrtrix.nii"
    subprocess.run(["sh2peaks", fod, found, "-num", "1", "-quiet"], check=True)
    mask = result["mask"] > 0
    theirs, ours = nib.load(found).get_fdata()[mask], result["peaks"][mask, :3]
    theirs, ours = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (theirs, ours))
    assert np.mean(np.abs((theirs * ours).sum(axis=1)) > np.cos(np.deg2rad(1))) > 0.98

    def share_staying_inside(directions):
        ends = [np.argwhere(mask) + side * 4 * directions * [1, 1, 0] for side in (-1, 1)]
        return np.mean([ndimage.map_coordinates(mask, end.T, order=0) for end in ends])

    assert share_staying_inside(theirs) > 0.7  # the rest leave by a bundle's end
    assert share_staying_inside(theirs * [-1, 1, 1]) < 0.55
