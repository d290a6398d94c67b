"""Store what a release offers and writes, for `test_release.py` to hold later ones to.

List its runs in `RUNS`. Then, with that release installed:
python tests/release/record.py CLONE_OF_THE_RELEASE tests/release/COMMIT
"""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import surface

from jmr import cli, io, odf, perfusion, pulse, relax
from jmr.io.storage import checkpoints

FIRST_RELEASE = "e9066f1"
"""Its folder holds the scans, which later releases share."""
SHARED_RUNS = {
    "myelin": "myelin scans/head.nii.gz",
    "mrf": "mrf scans/mrf.nii.gz --sequence scans/sequence.tsv --inversion-time 20 --steps 12 "
    "--rank 8 --method match",
    "odf": "odf scans/dwi.nii.gz --lmax 4",
    "track": "track odf/fod.nii.gz --step 2 --max-length 12",
    "centred": "pulse scans/pipes.nii.gz --slice-order ascending",
    "gated": "pulse scans/artery.nii.gz --physio scans/physio.tsv",
    "perfusion": "perfusion scans/tracer.nii.gz --signal concentration --max-iterations 20",
    "bolus": "perfusion scans/dsc.nii.gz --signal dsc --max-iterations 1 --frames 0:24",
}
RUNS = {
    FIRST_RELEASE: SHARED_RUNS,
    "297b746": SHARED_RUNS,  # of which only each settings.toml is kept
    "4e30538": SHARED_RUNS
    | {
        "bolus": "perfusion scans/dsc.nii.gz --signal dsc --method bolus",
        "exchange": "perfusion scans/dsc.nii.gz --signal dsc --max-iterations 5",
        "spijn": "myelin scans/head.nii.gz --method spijn",
        "mrf-spijn": "mrf scans/mrf.nii.gz --sequence scans/sequence.tsv --inversion-time 20 "
        "--steps 12 --rank 8",
        "mrai": "pulse scans/pipes.nii.gz --slice-order ascending --method mrai --stop never "
        "--max-iterations 30",
        "piano": "perfusion scans/tracer.nii.gz --signal concentration --method piano "
        "--max-iterations 20",
    },
}


def save(name, series, size_mm, **sidecar):
    grid = io.Grid(series.shape[:3], np.diag([*np.broadcast_to(size_mm, 3), 1.0]))
    io.write_image(f"scans/{name}.nii.gz", series, grid)
    if sidecar:
        Path(f"scans/{name}.json").write_text(json.dumps(sidecar))


def write_scans():
    Path("scans").mkdir()
    times_s = 0.012 * np.arange(1, 13)
    radius_mm = 6 * np.hypot(*np.indices((32, 32, 1, 1))[:2] - 15.5)
    brain = (radius_mm < 68) * (0.12 * np.exp(-times_s / 0.016) + 0.88 * np.exp(-times_s / 0.075))
    scalp = (abs(radius_mm - 83) < 7) * np.exp(-times_s / 0.075)
    head = np.random.default_rng(0).normal(1000 * (brain + scalp), 1)
    save("head", abs(head).round(), 6, EchoTime=times_s.round(3).tolist())

    scan = relax.mrf_phantom(size=5, snr=200, train=relax.lobed_train(60))
    save("mrf", scan.series.round(), 2)
    rows = "".join(f"{flip:.4f}\t15\t3\n" for flip in scan.train.flip_deg)
    Path("scans/sequence.tsv").write_text(f"flip_deg\ttr_ms\tte_ms\n{rows}")

    scan = odf.fibre_phantom(size=10, directions=16, snr=30)
    save("dwi", scan.series.round(), 2)
    np.savetxt("scans/dwi.bval", scan.b_values[None], "%g")
    np.savetxt("scans/dwi.bvec", (scan.directions * [-1, 1, 1]).T, "%.6f")

    scan = pulse.pipe_phantom(slice_times_s=0.1 * (np.arange(30) - 12) / 6)
    save("pipes", (1000 * scan.series[:20, :9, 12:18]).round(), 1, RepetitionTime=0.1)

    scan = pulse.gated_phantom(speeds_m_s=[0.3], pulsation=8, length_mm=18, frames=40)
    slices_s = scan.acquisition.slice_times_s.tolist()
    save("artery", scan.series.round(), 1.4, RepetitionTime=2, SliceTiming=slices_s)
    np.savetxt("scans/physio.tsv", scan.recording.values[::4], "%.2f")
    fields = {"SamplingFrequency": 25, "StartTime": -5, "Columns": ["cardiac"]}
    Path("scans/physio.json").write_text(json.dumps(fields))

    scan = perfusion.tracer_phantom(shape=(16, 16, 1), frames=8)
    save("tracer", (1000 * scan.series).round(), 1, RepetitionTime=1)
    scan = perfusion.stroke_phantom(shape=(18, 18, 3), frames=24)
    save("dsc", scan.series.round(), np.diag(scan.affine)[:3], RepetitionTime=1)


def write_checkpoint(words, folder):
    """That of a run which is interrupted after ten steps."""
    checkpoints._INTERVAL_S = 0
    save_when_due, steps = checkpoints.CheckpointFile.save_when_due, []

    def save_then_interrupt(self, snapshot):
        save_when_due(self, snapshot)
        steps.append(1)
        if len(steps) == 10:
            raise KeyboardInterrupt

    checkpoints.CheckpointFile.save_when_due = save_then_interrupt
    assert cli.main([*words, "-o", "interrupted", "--quiet"]) == 1
    checkpoints.CheckpointFile.save_when_due = save_when_due
    shutil.move(Path(os.environ["JMR_CACHE_DIR"], "checkpoints"), folder / "checkpoints")


def record(clone, release):
    if release == FIRST_RELEASE:
        write_scans()
    scans = "scans/" if release == FIRST_RELEASE else f"../{FIRST_RELEASE}/scans/"
    runs = {name: line.replace("scans/", scans).split() for name, line in RUNS[release].items()}
    for name, words in runs.items():
        assert cli.main([*words, "-o", name, "--quiet"]) == 0
        Path(name, "report.html").unlink()  # large, and nothing reads it
        for file in (Path(name, "settings.toml"), Path(name, "run.json")):
            text = file.read_text().replace(str(Path.cwd()), "..")
            file.write_text(text.replace(str(Path.cwd().parent), "../.."))
    write_checkpoint(runs["perfusion"], Path())
    if "piano" in runs:
        write_checkpoint(runs["piano"], Path("piano"))
    offered = surface.public_names() | surface.flags(clone / "docs/commands.md")
    rows = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in offered.items())
    Path("surface.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")


if __name__ == "__main__":
    clone, folder = (Path(word).absolute() for word in sys.argv[1:])
    folder.mkdir()
    os.chdir(folder)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["JMR_CACHE_DIR"] = cache
        record(clone, folder.name)
