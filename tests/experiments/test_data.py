"""`python -m experiments data`, against a repository that each test makes."""

import gzip
import os
import shutil
import subprocess
import tomllib

import nibabel
import numpy as np
import pytest

from experiments.__main__ import main
from experiments.configs import find_configs
from experiments.data.digests import content_digest
from experiments.data.manifest import MANIFEST, read_manifest

pytestmark = pytest.mark.skipif(shutil.which("git") is None, reason="git is not installed")
VALUES = np.arange(24, dtype=np.int16).reshape(2, 3, 4)
# It takes dcm2niix's arguments, and the "DICOM" files are its results already.
CONVERTER = '#!/bin/sh\nwhile [ "$1" != -o ]; do shift; done\ncp "$3"/* "$2"\n'


class Upstream:
    """A repository whose pinned commit is not its last."""

    def __init__(self, root):
        self.root, self.repository, self.folder = root, root / "upstream", root / "scans"
        (self.repository / "In").mkdir(parents=True)
        self.save("a.nii", VALUES)
        self.save("In/1.nii", 2 * VALUES)
        self.save("In/2.nii", 3 * VALUES)
        for series in (1, 2):
            (self.repository / f"In/{series}.bval").write_text(f"0 {series}000\n")
        self.hashes = {p.name: content_digest(p) for p in self.repository.rglob("*.*")}
        self.git("init")
        self.git("config", "uploadpack.allowFilter", "true")
        self.pinned = self.commit()
        self.save("a.nii", -VALUES)
        self.commit()

    def save(self, name, values):
        nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), self.repository / name)

    def git(self, *arguments):
        author = ["-c", "user.name=A", "-c", "user.email=a@example.org", "-c", "commit.gpgsign=no"]
        environment = {k: v for k, v in os.environ.items() if not k.startswith("GIT_")}
        command = ["git", "-C", self.repository, *author, *arguments]
        return subprocess.check_output(command, text=True, env=environment).strip()

    def commit(self):
        self.git("add", ".")
        self.git("commit", "-m", "Scans")
        return self.git("rev-parse", "HEAD")

    def entry(self, name, files, commit=None):
        """`files` gives each file's path, and the file whose hash it should have."""
        lines = [f'["{name}"]', f'repository = "{self.repository.as_uri()}"']
        lines += ['written."notes.txt" = "written"']
        for file, (path, like) in files.items():
            source = f'commit = "{commit or self.pinned}", path = "{path}"'
            source += f', sha256 = "{self.hashes[like]}", dicom = {str(path == "In").lower()}'
            lines += [f'files."{file}" = {{ {source} }}']
        return "\n".join(lines) + "\n"

    def fetch(self, manifest, *names):
        (path := self.root / "scans.toml").write_text(manifest)
        return main(["data", str(self.folder), *names, "--manifest", str(path)])

    def laid_out(self):
        files = (p for p in self.folder.rglob("*") if p.is_file())
        return sorted(p.relative_to(self.folder).as_posix() for p in files)


PLAIN = {"dwi.nii.gz": ("a.nii", "a.nii")}
DICOM = {"dwi.nii.gz": ("In", "2.nii"), "dwi.bval": ("In", "2.bval")}


@pytest.fixture
def upstream(tmp_path):
    return Upstream(tmp_path)


def test_the_pinned_version_is_laid_out_and_only_what_is_missing_is_fetched(upstream, capsys):
    manifest = upstream.entry("odf/a", PLAIN) + '["odf/b"]\nlacks = "It was cropped."'
    (upstream.folder / ".unfinished/scan").mkdir(parents=True)
    (upstream.folder / ".unfinished/scan/dwi.nii.gz").write_text("from a run that was killed")
    assert upstream.fetch(manifest) == 0
    assert upstream.laid_out() == ["odf/a/dwi.nii.gz", "odf/a/notes.txt"]
    image = upstream.folder / "odf/a/dwi.nii.gz"
    np.testing.assert_array_equal(nibabel.Nifti1Image.from_filename(image).get_fdata(), VALUES)
    assert "odf/b: not fetchable. It was cropped." in capsys.readouterr().out

    image.unlink()
    (upstream.folder / "odf/a/notes.txt").write_text("edited")
    assert upstream.fetch(manifest, "odf/a") == 0
    assert image.exists() and (upstream.folder / "odf/a/notes.txt").read_text() == "edited"
    upstream.repository.rename(upstream.root / "gone")
    assert upstream.fetch(manifest) == 0
    assert "odf/a: up to date" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("files", "commit", "cause"),
    [
        (PLAIN | {"mask.nii.gz": ("a.nii", "1.nii")}, None, "wrong hash"),
        (PLAIN | {"mask.nii.gz": ("absent.nii", "1.nii")}, None, "git stopped"),
        (PLAIN, "1" * 40, "git stopped"),
    ],
)
def test_a_scan_that_fails_leaves_nothing_and_stops_no_other(
    upstream, capsys, files, commit, cause
):
    assert upstream.fetch(upstream.entry("bad", files, commit) + upstream.entry("good", PLAIN)) == 1
    assert cause in capsys.readouterr().err
    assert [path.name for path in upstream.folder.iterdir()] == ["good"]


def test_a_file_that_is_there_with_a_wrong_hash_is_named_and_kept(upstream, capsys):
    (image := upstream.folder / "a/dwi.nii.gz").parent.mkdir(parents=True)
    image.write_bytes(cut := gzip.compress((upstream.repository / "a.nii").read_bytes())[:-30])
    assert upstream.fetch(upstream.entry("a", PLAIN)) == 1
    assert "Move it away" in capsys.readouterr().err and image.read_bytes() == cut


def test_dicom_is_converted_and_its_series_is_found_by_its_hash(upstream, monkeypatch, capsys):
    (converter := upstream.root / "dcm2niix").write_text(CONVERTER)
    converter.chmod(0o755)
    monkeypatch.setenv("PATH", str(upstream.root), prepend=os.pathsep)
    assert upstream.fetch(upstream.entry("a", DICOM)) == 0
    assert (upstream.folder / "a/dwi.bval").read_text() == "0 2000\n"
    assert upstream.fetch(upstream.entry("b", {"dwi.nii.gz": ("In", "a.nii")})) == 1
    assert "wrong hash" in capsys.readouterr().err


@pytest.mark.parametrize("program", ["git", "dcm2niix"])
def test_a_missing_program_is_named(upstream, monkeypatch, capsys, program):
    if program != "git":
        (upstream.root / "git").symlink_to(str(shutil.which("git")))
    monkeypatch.setenv("PATH", str(upstream.root))
    assert upstream.fetch(upstream.entry("a", DICOM)) == 1
    assert f"It needs {program}, which is missing" in capsys.readouterr().err


def test_faulty_manifests_and_names_are_refused(upstream, capsys):
    for manifest, names, cause in [
        (upstream.entry("../a", PLAIN), (), "not a path within"),
        (upstream.entry("a", PLAIN, "main"), (), "not a whole commit"),
        ("[a]", (), "or else 'lacks'"),
        (upstream.entry("a", PLAIN), ("b",), "No scan is called b"),
    ]:
        assert upstream.fetch(manifest, *names) == 2
        assert cause in capsys.readouterr().err


def test_the_manifest_lists_every_scan_that_a_config_names():
    names = {scan.name for scan in read_manifest(MANIFEST)}
    for config in find_configs(["all"]):
        for entry in tomllib.loads(config.read_text()).get("data", {}).values():
            assert "/".join(entry["path"].split("/")[:2]) in names


def test_the_manifest_has_the_hashes_of_the_measured_scans(scans):
    for scan in read_manifest(MANIFEST):
        for name, source in scan.files.items():
            assert content_digest(scans / scan.name / name) == source.sha256, name
