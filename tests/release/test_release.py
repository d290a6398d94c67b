"""What a release offered still works, and what it stored still opens. See `record.py`."""

import json
import shutil
import tomllib
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from jmr import io, relax
from jmr.cli import main
from jmr.cli.reference import reference
from tests.release import surface

RELEASE = Path(__file__).with_name("e9066f1")
OFFERED = json.loads((RELEASE / "surface.json").read_text())
RUNS = sorted(path.parent.name for path in RELEASE.glob("*/run.json"))


@pytest.fixture
def stored(tmp_path):
    """A copy that a test may change."""
    return Path(shutil.copytree(RELEASE, tmp_path / "stored"))


def record_of(name):
    return json.loads((RELEASE / name / "run.json").read_text())


def broken_calls(old, new):
    """How a call that suited the `old` arguments could fail with the `new` ones."""
    by_name = {name: (place, kind, optional) for place, (name, kind, optional) in enumerate(new)}
    for place, (name, kind, optional) in enumerate(old):
        if name not in by_name:
            yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and by_name[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif optional and not by_name[name][2]:
            yield f"{name} lost its default"
    known = {name for name, _, _ in old}
    yield from (f"{name} is new" for name, _, optional in new if not (optional or name in known))


def test_public_names_keep_their_arguments_and_members():
    today, faults = surface.public_names(), []
    for name, old in OFFERED.items():
        if name.startswith("jmr."):
            new = today[name]
            faults += [(name, fault) for fault in broken_calls(old["arguments"], new["arguments"])]
            faults += [(name, member) for member in set(old["members"]) - set(new["members"])]
    assert not faults


def test_commands_keep_their_flags_and_the_words_that_these_take(tmp_path):
    (tmp_path / "commands.md").write_text(reference(), encoding="utf-8")
    today = surface.flags(tmp_path / "commands.md")
    released = {name: flags for name, flags in OFFERED.items() if not name.startswith("jmr.")}
    assert len(released) == 10
    for command, flags in released.items():
        for flag, words in flags.items():
            assert set(words) <= set(today[command][flag])


def assert_same_maps(result, name):
    for path in (RELEASE / name).glob("*.nii.gz"):
        expected, found = nib.load(path).get_fdata(), result[path.name.removesuffix(".nii.gz")]
        assert found.shape == expected.shape, path.name
        # Other processors and versions of JAX round differently, and iterations carry that on.
        tolerance = 0 if path.name == "mask.nii.gz" else 0.02
        assert np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected), path.name


@pytest.mark.parametrize("name", RUNS)
def test_stored_settings_repeat_the_computation_and_every_file_and_field(run, name):
    old = record_of(name)
    # The release chose arteries by a rule that took veins, so its own input is given.
    given = ["--aif", RELEASE / name / "aif.tsv"] * ("aif.tsv" in old["files"])
    # Likewise its response, which a few wild voxels could spoil.
    given += ["--response", RELEASE / name / "response.txt"] * ("response.txt" in old["files"])
    result = run(old["command"], "--config", RELEASE / name / "settings.toml", *given)
    assert set(old["files"]) <= set(result.record["files"])
    assert set(old) <= set(result.record)
    assert set(old["seconds"]) <= set(result.record["seconds"])
    for key, value in old["summary"].items():
        expected = pytest.approx(value, rel=0.02) if isinstance(value, float) else value
        assert result.record["summary"][key] == expected, key
    assert_same_maps(result, name)
    for table in (RELEASE / name).glob("*.tsv"):
        columns = (result.folder / table.name).read_text().partition("\n")[0].split()
        assert set(table.read_text().partition("\n")[0].split()) <= set(columns)


def test_settings_written_by_a_repeat_still_mean_the_same(run):
    first = run("myelin", "--config", RELEASE / "myelin/settings.toml")
    assert tomllib.loads((first.folder / "settings.toml").read_text())["method"] == "pooled"
    second = run("myelin", "--config", first.folder / "settings.toml", output="second")
    assert_same_maps(second, "myelin")


def test_a_stored_dictionary_opens(run):
    path = RELEASE / "mrf/dictionary.npz"
    dictionary = relax.Dictionary(**io.read_dictionary(path))
    with np.load(path) as arrays:
        for name, values in vars(dictionary).items():
            np.testing.assert_array_equal(values, arrays[name])
    result = run("mrf", RELEASE / "scans/mrf.nii.gz", "--dictionary", path, "--method", "match")
    assert_same_maps(result, "mrf")


def test_a_stored_result_is_known_as_jmrs_own_and_its_response_is_read(run, stored):
    response = shutil.copy(stored / "odf/response.txt", stored / "response.txt")
    (stored / "odf/notes.txt").write_text("mine")
    words = ["odf", "--config", RELEASE / "odf/settings.toml", "--response", response, "--force"]
    assert_same_maps(run(*words, output="stored/odf"), "odf")
    assert (stored / "odf/notes.txt").read_text() == "mine"


def test_a_stored_checkpoint_is_found_and_carried_on(stored, monkeypatch):
    monkeypatch.setenv("JMR_CACHE_DIR", str(stored))
    monkeypatch.chdir(stored)
    words = ["perfusion", "--config", "perfusion/settings.toml", "-o", "resumed", "--quiet"]
    assert main(words) == 0
    warnings = json.loads(Path("resumed/run.json").read_text())["warnings"]
    assert any("carried on" in warning for warning in warnings)
    assert not list(stored.glob("checkpoints/*"))
    found, whole = (nib.load(f"{n}/speed.nii.gz").get_fdata() for n in ("resumed", "perfusion"))
    assert np.linalg.norm(found - whole) < 0.1 * np.linalg.norm(whole)
