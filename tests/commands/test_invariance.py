"""How a scan is stored, and on what scale, leaves its result in world space as it is."""

import itertools
import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from jmr import io
from jmr.io.acquisition.gradients import format_fsl_gradients

TURNS = [
    np.c_[order, senses]
    for order in itertools.permutations(range(3))
    for senses in itertools.product((1, -1), repeat=3)
]
CASES = {
    "myelin": ("mese", "MWFmap", 0.01, []),
    "mrf": (
        "mrf",
        "T1map",
        1e-3,
        ["--steps", 24, "--rank", 8, "--method", "match", "--inversion-time", 20],
    ),
    "odf": ("dwi", "fod", 1e-3, []),
    "pulse": ("bold", "velocity", 0.01, []),
    "perfusion": (
        "tracer",
        "velocity",
        0.02,
        ["--signal", "concentration", "--max-iterations", 15],
    ),
}
SLOW = ("mrf", "perfusion")


def restore(source, target, name, turn, scale):
    shutil.copytree(source, target)
    image = nib.load(source / f"{name}.nii.gz")
    turned = nib.Nifti1Image(scale * np.asanyarray(image.dataobj), image.affine).as_reoriented(turn)
    turned.to_filename(target / f"{name}.nii.gz")
    if name == "dwi":
        table = io.read_gradients(io.read_image(source / "dwi.nii.gz"))
        (target / "dwi.bvec").write_text(
            format_fsl_gradients(table, io.Grid(turned.shape[:3], turned.affine))[1]
        )
    if name == "bold":
        direction = "ijk"[turn[2, 0]] + "-" * bool(turn[2, 1] < 0)
        fields = json.loads((source / "bold.json").read_text()) | {
            "SliceEncodingDirection": direction
        }
        (target / "bold.json").write_text(json.dumps(fields))


@pytest.mark.parametrize(
    "command", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in CASES]
)
def test_permuted_flipped_and_rescaled(command, run, phantom_folder, tmp_path):
    name, compared, tolerance, flags = CASES[command]
    source, random = phantom_folder(command), np.random.default_rng(len(command) + ord(command[1]))
    flags = [
        *flags,
        "--mask",
        source / "mask.nii.gz",
        *["--sequence", source / "sequence.tsv"] * (command == "mrf"),
    ]
    expected = run(command, source / f"{name}.nii.gz", *flags)[compared]
    for case, exponent in enumerate((random.uniform(-9, -4), random.uniform(4, 9))):
        folder, turn = tmp_path / f"stored{case}", TURNS[random.integers(1, len(TURNS))]
        restore(source, folder, name, turn, 10**exponent)
        result = run(command, folder / f"{name}.nii.gz", *flags, output=f"result{case}")
        found = nib.as_closest_canonical(nib.load(result.folder / f"{compared}.nii.gz")).get_fdata()
        assert np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)
