"""A stroke study on simulated heads that move: the volumes, and the registration beside a peer."""

import importlib
import importlib.util
import json
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage

from experiments.benchmarks.harness import Bench, Measurement, UnavailableError
from experiments.benchmarks.stroke_heads import COURSES, FRAME_S, TISSUES, Head, moving_head
from jmr import io, scan
from jmr.cli import main
from jmr.commands.simulated import sidecar_text

_FIRST_SEED = 300
_HEALTHY, _LESION = ("grey", "white"), ("penumbra", "core")
_CT: dict[str, Any] = {"size_mm": (1.2, 1.2, 5.0), "slices": 8, "noise": 9.0}
_SLAB: dict[str, Any] = {"size_mm": (1.8, 1.8, 10.0), "slices": 4}
_PEER_EVERY = 5


def _written(bench: Bench, head: Head) -> list[str]:
    """The words of a command that fits the head."""
    path = bench.scratch / "scan.nii"
    grid = io.Grid(head.series.shape[:3], np.diag([*head.size_mm, 1.0]))
    io.write_image(path, head.series, grid, frame_time_s=FRAME_S)
    path.with_suffix(".json").write_text(sidecar_text(SliceTiming=head.slice_times_s.tolist()))
    return ["perfusion", str(path), "--signal", head.signal, "--method", "bolus"]


def _scores(bench: Bench, head: Head, *flags: str) -> dict[str, float]:
    result, words = bench.scratch / "result", [*_written(bench, head), *flags]
    if main([*words, "-o", str(result), "--force", "--quiet"]):
        raise RuntimeError(f"jmr {' '.join(words)} failed.")
    cbf, mtt_s, mtt_sd_s, tmax_s = (
        io.read_image(result / f"{name}.nii.gz").data.squeeze()
        for name in ("CBF", "MTT", "MTTsd", "Tmax")
    )
    found_ml = json.loads((result / "run.json").read_text())["summary"]["hypoperfused_ml"]
    # A vessel has a hundred times the flow, and moves into the voxels beside it.
    by_vessel = ndimage.binary_dilation(head.within("artery", "sinus", share=0), np.ones((3, 3, 3)))
    tissue = head.within(*_HEALTHY, *_LESION) & ~np.asarray(by_vessel, bool)
    scores = {
        "correlation": np.corrcoef(cbf[tissue], head.flow[tissue])[0, 1],
        "false_ml": head.volume_ml(head.within(*_HEALTHY) & (tmax_s > 6)),
        "found_ml": found_ml,
    }
    if true_ml := head.volume_ml(np.sum([head.shares[name] for name in _LESION], axis=0)):
        grey, penumbra, core = (head.within(name) & tissue for name in ("grey", *_LESION))
        true_mtt_s = np.where(core, TISSUES["core"].mtt_s, TISSUES["penumbra"].mtt_s)
        true_share = TISSUES["core"].flow / TISSUES["grey"].flow
        scores |= {
            "volume_error": 100 * (found_ml / true_ml - 1),
            "penumbra": 100 * np.mean(tmax_s[penumbra] > 6),
            "core_error": np.median(cbf[core]) / np.median(cbf[grey]) - true_share,
            "covered": 100 * np.mean((np.abs(mtt_s - true_mtt_s) <= 2 * mtt_sd_s)[penumbra | core]),
        }
    return {name: float(value) for name, value in scores.items()}


def _heads(bench: Bench, signal: Any, courses: list[str], **options: Any) -> list[Head]:
    """Each has a seed of its own, and so its own lesion and direction of motion."""
    numbered = enumerate(courses[:1] if bench.quick else courses, _FIRST_SEED)
    return [moving_head(signal, course, seed=seed, **options) for seed, course in numbered]


_ROWS: dict[str, tuple[str, str, dict[str, float]]] = {
    "correlation": ("CBF's correlation", "", {"at_least": 0.8}),
    "false_ml": ("healthy tissue with Tmax > 6 s", "ml", {"at_most": 6}),
    "volume_error": ("hypoperfused volume", "% off", {"at_most": 15}),
    "penumbra": ("penumbra with Tmax > 6 s", "%", {"at_least": 75}),
    "core_error": ("core's CBF over grey matter's", "off", {"at_most": 0.12}),
    "covered": ("lesion's MTT within 2 deviations", "%", {"at_least": 80}),
    "found_ml": ("hypoperfused volume", "ml", {"at_most": 3}),
}


def _worst(what: str, rows: list[dict[str, float]], *names: str) -> Iterator[Measurement]:
    for name in names or list(_ROWS)[:-1]:
        label, unit, bound = _ROWS[name]
        values = np.array([row[name] for row in rows])
        worst = values.min() if "at_least" in bound else np.abs(values).max()
        limits = (bound.get("at_least"), bound.get("at_most"))
        detail = ", ".join(f"{value:.2f}" for value in values)
        yield Measurement(f"stroke, {what}: {label}", worst, unit, *limits, detail)


def _study(bench: Bench, what: str, signal: str, **options: Any) -> Iterator[Measurement]:
    """A head for each course of motion. Each figure is that of the worst."""
    heads = _heads(bench, signal, list(COURSES), **options)
    yield from _worst(what, [_scores(bench, head) for head in heads])
    healthy = _heads(bench, signal, list(COURSES)[:4], stroke=False, **options)
    yield from _worst(f"{what}, no stroke", [_scores(bench, head) for head in healthy], "found_ml")


def dsc(bench: Bench) -> Iterator[Measurement]:
    return _study(bench, "DSC", "dsc")


def thick_slab(bench: Bench) -> Iterator[Measurement]:
    return _study(bench, "DSC in 4 slices", "dsc", **_SLAB)


def ct(bench: Bench) -> Iterator[Measurement]:
    return _study(bench, "CT", "ct", **_CT)


def still_heads(bench: Bench) -> Iterator[Measurement]:
    changes = [
        _scores(bench, head)["correlation"]
        - _scores(bench, head, "--motion", "ignore")["correlation"]
        for head in _heads(bench, "dsc", 3 * ["still"])
    ]
    what = "stroke, still heads: change of CBF's correlation by the correction"
    yield Measurement(what, min(changes), "", at_least=-0.005)
    heads = _heads(bench, "ct", 6 * ["still"], **_CT)
    yield from _worst("still CT", [_scores(bench, head) for head in heads])


def _by_simple_itk(series: np.ndarray, size_mm: np.ndarray) -> np.ndarray:
    """Mutual information at two scales.

    Correlation and a faster relaxation were less accurate, and a line search 3 to 10 times slower.
    """
    if importlib.util.find_spec("SimpleITK") is None:
        raise UnavailableError("needs the package SimpleITK")
    itk, images, transforms = importlib.import_module("SimpleITK"), [], []
    for frame in np.ascontiguousarray(series.T):
        images.append(itk.GetImageFromArray(frame))
        images[-1].SetSpacing(size_mm.tolist())
    for image in images[1:]:
        method, pose = itk.ImageRegistrationMethod(), itk.Euler3DTransform()
        pose.SetCenter((size_mm * np.subtract(series.shape[:3], 1) / 2).tolist())
        method.SetInitialTransform(pose, inPlace=True)
        method.SetMetricAsMattesMutualInformation(50)
        method.SetMetricSamplingStrategy(method.RANDOM)
        method.SetMetricSamplingPercentage(0.25, seed=1)
        method.SetMetricUseFixedImageGradientFilter(False)
        method.SetMetricUseMovingImageGradientFilter(False)
        method.SetInterpolator(itk.sitkLinear)
        method.SetOptimizerAsRegularStepGradientDescent(2.0, 0.002, 300, 0.8, 1e-10)
        method.SetOptimizerScalesFromPhysicalShift()
        method.SetShrinkFactorsPerLevel([2, 1])
        method.SetSmoothingSigmasPerLevel([3, 0])
        method.Execute(images[0], image)
        in_mm = np.column_stack(
            [np.reshape(pose.GetMatrix(), (3, 3)), pose.TransformPoint([0] * 3)]
        )
        transforms.append(in_mm * np.append(size_mm, 1) / size_mm[:, None])
    return np.array(transforms)


def _registered(bench: Bench, head: Head) -> np.ndarray:
    """Our mean error in the brain in mm and time for a frame, and then the peer's."""
    compared = slice(_PEER_EVERY, None, _PEER_EVERY)
    voxels = np.insert(np.argwhere(head.within(*_HEALTHY, *_LESION)), 3, 1, axis=1).T

    def error_mm(transforms: np.ndarray) -> float:
        misses = (transforms[:, :3] - head.transforms[compared, :3]) @ voxels
        return np.linalg.norm(misses * head.size_mm[:, None], axis=1).mean()

    ours = scan.find_motion(head.series, head.size_mm).transforms()
    ours_s = bench.seconds(lambda: scan.find_motion(head.series, head.size_mm), 1) / len(ours)
    start = time.perf_counter()
    theirs = _by_simple_itk(head.series[..., ::_PEER_EVERY], head.size_mm)
    theirs_s = (time.perf_counter() - start) / len(theirs)
    return np.array([error_mm(ours[compared]), ours_s, error_mm(theirs), theirs_s])


def registration(bench: Bench) -> Iterator[Measurement]:
    for kind, signal, options in ("DSC", "dsc", {}), ("4 slices", "dsc", _SLAB), ("CT", "ct", _CT):
        rows = [
            _registered(bench, head) for head in _heads(bench, signal, list(COURSES), **options)
        ]
        ours_mm, ours_s, theirs_mm, theirs_s = np.mean(rows, axis=0)
        what, detail = f"registration, {kind}", f"{ours_mm:.2f} against {theirs_mm:.2f} mm"
        yield Measurement(
            f"{what}: error over SimpleITK's", ours_mm / theirs_mm, "×", None, 1, detail
        )
        detail = f"{1000 * ours_s:.0f} against {1000 * theirs_s:.0f} ms a frame"
        yield Measurement(
            f"{what}: speed over SimpleITK's", theirs_s / ours_s, "×", 3, None, detail
        )


def cost_of_correction(bench: Bench) -> Iterator[Measurement]:
    """The whole command, once its compiled programs are in the cache."""
    options = _SLAB if bench.quick else {"size_mm": (1.55, 1.55, 5.0), "slices": 20}
    head = moving_head("dsc", "nodding", seed=_FIRST_SEED, **options)
    words = _written(bench, head)
    with_s, without_s = (
        min(bench.jmr(*words, "--motion", way).seconds for _ in range(3))
        for way in ("correct", "ignore")
    )
    what = f"jmr perfusion, {'×'.join(map(str, head.series.shape))}: time with motion correction"
    detail = f"{with_s:.1f} against {without_s:.1f} s"
    yield Measurement(what, with_s / without_s, at_most=2.5, detail=detail)


COMPARISONS = [dsc, thick_slab, ct, still_heads, registration, cost_of_correction]
