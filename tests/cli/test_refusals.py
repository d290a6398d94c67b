import nibabel as nib
import numpy as np
import pytest

COMMANDS = ["myelin", "odf", "pulse", "perfusion"]


def save(path, shape):
    nib.save(nib.Nifti1Image(np.random.default_rng(0).random(shape, np.float32), np.eye(4)), path)
    return path


@pytest.mark.parametrize("command", COMMANDS)
def test_missing_unreadable_and_wrongly_shaped_scans(refusal, tmp_path, command):
    assert "absent.nii does not exist" in refusal(command, tmp_path / "absent.nii")
    (tmp_path / "text.nii.gz").write_text("not an image")
    assert "text.nii.gz is damaged" in refusal(command, tmp_path / "text.nii.gz")
    whole = save(tmp_path / "cut.nii.gz", (8, 8, 8, 9))
    whole.write_bytes(whole.read_bytes()[:9000])
    assert "cut.nii.gz is damaged" in refusal(command, whole)
    assert "4-D series" in refusal(command, save(tmp_path / "volume.nii", (4, 4, 4)))
    assert "3-D or a 4-D" in refusal(command, save(tmp_path / "five.nii", (4, 4, 4, 2, 2)))
    assert "dcm2niix" in refusal(command, tmp_path)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["myelin"], "--echo-spacing"),
        (["myelin", "--echo-spacing", "0.01"], "wrong unit"),
        (["myelin", "--cutoff", "-1"], "'cutoff' must be a number above 0"),
        (["myelin", "--cutoff", "nan"], "'cutoff' must be a number"),
        (["myelin", "--method", "magic"], "magic"),
        (["odf"], "no .bval file"),
        (["odf", "--lmax", "7"], "even"),
        (["odf", "--lmax", "4.4"], "lmax"),
        (["odf", "--device", "tpu"], "no TPU"),
        (["pulse"], "--tr"),
        (["pulse", "--tr", "1"], "--slice-order"),
        (["pulse", "--frames", "3:40"], "within 0:9"),
        (["pulse", "--frames", "3"], "A:B"),
        (["perfusion", "--tr", "1"], "--signal"),
    ],
)
def test_acquisition_values_are_never_guessed_and_options_are_checked(
    refusal, tmp_path, words, cause
):
    assert cause in refusal(*words, save(tmp_path / "scan.nii", (4, 4, 4, 9)))


def test_a_mask_on_another_grid(refusal, tmp_path):
    scan, mask = save(tmp_path / "scan.nii", (4, 4, 4, 9)), save(tmp_path / "mask.nii", (4, 4, 5))
    assert "not on the scan's grid" in refusal("myelin", scan, "--echo-spacing", 8, "--mask", mask)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lmx = 4", "'lmx'. Did you mean 'lmax'?"),
        ("lmax = 2.7", "'lmax' must be a whole number"),
        ("lmax = true", "'lmax' must be a whole number"),
        ("mask = 3", "'mask' must be a path"),
        ("lmax = ", "not valid TOML"),
        ("format = 99", "Update jmr"),
        ('command = "pulse"', "is for 'jmr pulse'"),
        ('inputs = ["other.nii"]\nmask = "other_mask.nii"', "for another scan"),
    ],
)
def test_faulty_configs(refusal, tmp_path, text, cause):
    (tmp_path / "config.toml").write_text(text)
    assert cause in refusal("odf", "scan.nii", "--config", tmp_path / "config.toml")
