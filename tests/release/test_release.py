"""What a release offered still works, and what it stored still opens. See `record.py`."""

import json
import shutil
import tomllib
from dataclasses import asdict
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from jmr import io, odf, relax
from jmr.cli.configuration import configure
from jmr.cli.reference import reference
from jmr.commands.catalogue import COMMANDS
from tests.release import surface

HERE = Path(__file__).parent
RELEASES = [HERE / "e9066f1", HERE / "4e30538"]
FIRST = RELEASES[0]
RUNS = [path.parent for release in RELEASES for path in sorted(release.glob("*/run.json"))]
PNG_IN_A_PAGE = "data:image/png;base64,iVBORw0KGgo"

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def short_name(path):
    return f"{path.parent.name}/{path.name}"


def offered_by(release):
    return json.loads((release / "surface.json").read_text())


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


@each_release
def test_public_names_keep_their_arguments_and_members(release):
    today, faults = surface.public_names(), []
    for name, old in offered_by(release).items():
        if name.startswith("jmr."):
            new = today[name]
            faults += [(name, fault) for fault in broken_calls(old["arguments"], new["arguments"])]
            faults += [(name, member) for member in set(old["members"]) - set(new["members"])]
    assert not faults


@each_release
def test_commands_keep_their_flags_and_the_words_that_these_take(release, tmp_path):
    (tmp_path / "commands.md").write_text(reference(), encoding="utf-8")
    today = surface.flags(tmp_path / "commands.md")
    offered = offered_by(release)
    released = {name: flags for name, flags in offered.items() if not name.startswith("jmr.")}
    assert len(released) == 10
    for command, flags in released.items():
        for flag, words in flags.items():
            assert set(words) <= set(today[command][flag])


def fibre_error_deg(folder):
    truth = odf.fibre_phantom(size=10, directions=16, snr=30).fibres
    peaks = nib.load(folder / "peaks.nii.gz").get_fdata().reshape(*truth.shape[:3], -1, 3)
    return odf.angular_errors_deg(np.nan_to_num(peaks), truth).mean()


def myelin_error_points(folder):
    mwf, mask = (nib.load(folder / f"{name}.nii.gz").get_fdata() for name in ("MWFmap", "mask"))
    return np.abs(mwf[mask > 0] - 12).mean()


FIBRE_SHAPES = {"fod", "peaks", "gfa", "horizontal_weight", "isotropic_weight"}
CORRECTED = {
    **{release / "odf": (FIBRE_SHAPES, fibre_error_deg) for release in RELEASES},
    HERE / "4e30538/myelin": (
        {"MWFmap", "MWFsd", "T2map_myelin", "mean_MWF_percent"},
        myelin_error_points,
    ),
}
"""These releases shrank real differences. Such maps and fields must now be nearer to the truth."""

OF_THE_SPEEDS = ("speeds_bounded", "speed_range")
"""A pulse's verdict is not about its speeds. What these checks said is in each segment's status."""


def corrected_in(stored):
    return CORRECTED[stored][0] if stored in CORRECTED else set()


def assert_same_maps(result, stored, but=None):
    paths = [path for path in stored.glob("*.nii.gz") if path.name != but]
    assert paths or (stored / "tracks.tck").exists()
    for path in paths:
        name = path.name.removesuffix(".nii.gz")
        expected, found = nib.load(path).get_fdata(), result[name]
        assert found.shape == expected.shape, path.name
        if name in corrected_in(stored):
            continue
        # Other processors and versions of JAX round differently, and iterations carry that on.
        tolerance = 0 if path.name == "mask.nii.gz" else 0.02
        assert np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected), path.name
    if stored in CORRECTED:
        error_of = CORRECTED[stored][1]
        assert error_of(result.folder) < error_of(stored)


@pytest.mark.parametrize(
    "stored",
    # Each 3-D perfusion fit is compiled anew, and the later release holds one too.
    [pytest.param(run, marks=[pytest.mark.slow] * (run == FIRST / "bolus")) for run in RUNS],
    ids=short_name,
)
def test_stored_settings_repeat_the_computation_and_every_file_and_field(run, stored, request):
    if is_drawn := stored.parent == RELEASES[-1]:  # its runs hold every command's report
        request.getfixturevalue("drawing")
    old, given = json.loads((stored / "run.json").read_text()), []
    if stored.parent == FIRST:
        # That release chose arteries by a rule that took veins, so its own input is given.
        given += ["--aif", stored / "aif.tsv"] * ("aif.tsv" in old["files"])
        # Likewise its response, which a few wild voxels could spoil.
        given += ["--response", stored / "response.txt"] * ("response.txt" in old["files"])
    result = run(old["command"], "--config", stored / "settings.toml", *given)
    assert set(old["files"]) <= set(result.record["files"])
    assert set(old) <= set(result.record)
    assert set(old["seconds"]) <= set(result.record["seconds"])
    for key, value in old["summary"].items():
        assert key in result.record["summary"]
        assert key in corrected_in(stored) or result.record["summary"][key] == nearly(value), key
    passed = {check["name"]: check["passed"] for check in result.record["checks"]}
    retired = OF_THE_SPEEDS if old["command"] == "pulse" else ()
    kept = [check for check in old.get("checks", ()) if check["name"] not in retired]
    assert all(passed[check["name"]] == check["passed"] for check in kept)
    assert_same_maps(result, stored)
    assert not is_drawn or PNG_IN_A_PAGE in (result.folder / "report.html").read_text()
    for table in stored.glob("*.tsv"):
        columns = (result.folder / table.name).read_text().partition("\n")[0].split()
        assert set(table.read_text().partition("\n")[0].split()) <= set(columns)


def nearly(value):
    if isinstance(value, list):
        return [nearly(item) for item in value]
    return pytest.approx(value, rel=0.02) if isinstance(value, float) else value


def meaning_of(settings):
    command = COMMANDS[tomllib.loads(settings.read_text())["command"]]
    _, options = configure(command, [], {"config": settings, "output": Path("result")})
    return {
        name: value.resolve() if isinstance(value, Path) else value
        for name, value in asdict(options).items()
        if name not in ("config", "auto_mask")
    }


UNSAID_IN_FORMAT_2 = pytest.mark.xfail(
    strict=True, reason="only format 1 implies the pulse method and the speed per segment"
)


@pytest.mark.parametrize(
    "name",
    [
        *("myelin", "mrf", "odf", "track", "perfusion", "bolus"),
        *(pytest.param(name, marks=UNSAID_IN_FORMAT_2) for name in ("centred", "gated")),
    ],
)
def test_format_2_means_what_format_1_did_for_the_same_command_line(name):
    """Between these releases only the automatic mask changed, so one set of results holds both."""
    first, second = (release / name / "settings.toml" for release in (FIRST, HERE / "297b746"))
    assert tomllib.loads(second.read_text())["format"] == 2
    assert meaning_of(second) == meaning_of(first)


@pytest.mark.slow
def test_settings_written_by_a_repeat_still_mean_the_same(run):
    first = run("myelin", "--config", FIRST / "myelin/settings.toml")
    assert tomllib.loads((first.folder / "settings.toml").read_text())["method"] == "pooled"
    second = run("myelin", "--config", first.folder / "settings.toml", output="second")
    assert_same_maps(second, FIRST / "myelin")


@each_release
def test_a_stored_dictionary_opens(run, release):
    path = release / "mrf/dictionary.npz"
    dictionary = relax.Dictionary(**io.read_dictionary(path))
    with np.load(path) as arrays:
        for name, values in vars(dictionary).items():
            np.testing.assert_array_equal(values, arrays[name])
    on_its_grid = ("--method", "match", "--on-grid")
    result = run("mrf", FIRST / "scans/mrf.nii.gz", "--dictionary", path, *on_its_grid)
    assert_same_maps(result, release / "mrf")


@each_release
def test_a_stored_result_is_known_as_jmrs_own_and_its_response_is_read(run, release, tmp_path):
    own = shutil.copytree(release / "odf", tmp_path / "odf")
    response = shutil.copy(own / "response.txt", tmp_path)
    (own / "notes.txt").write_text("mine")
    words = ["odf", "--config", release / "odf/settings.toml", "--response", response, "--force"]
    assert_same_maps(run(*words, output="odf"), release / "odf", but="response_voxels.nii.gz")
    assert (own / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("stored", "checkpoints"),
    [
        *((release / "perfusion", release / "checkpoints") for release in RELEASES),
        (HERE / "4e30538/piano", HERE / "4e30538/piano/checkpoints"),
    ],
    ids=short_name,
)
def test_a_stored_checkpoint_is_found_and_carried_on(
    run, stored, checkpoints, tmp_path, monkeypatch
):
    waiting = shutil.copytree(checkpoints, tmp_path / "checkpoints")
    monkeypatch.setenv("JMR_CACHE_DIR", str(tmp_path))
    resumed = run("perfusion", "--config", stored / "settings.toml")
    assert any("carried on" in warning for warning in resumed.record["warnings"])
    assert not list(waiting.iterdir())
    whole = nib.load(stored / "speed.nii.gz").get_fdata()
    assert np.linalg.norm(resumed["speed"] - whole) < 0.1 * np.linalg.norm(whole)
