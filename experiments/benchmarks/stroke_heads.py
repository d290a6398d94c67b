"""Heads that move through a scanner's fixed voxels while a bolus passes, in DSC or CT.

The head is drawn at 1 mm and moved there, so a frame is no interpolation of another. Its curves
come from a plain convolution, with an input that has a shoulder and a second pass.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage
from scipy.spatial.transform import Rotation

from jmr.numerics.operators.smoothing import random_field
from jmr.scan.noise import add_rician_noise

FRAMES, FRAME_S = 50, 1.5
_DRAWN_MM = (200, 230, 130)
_FIELD_OF_VIEW_MM = (186.0, 216.0)
_FINE_S = np.arange(0, (FRAMES + 1) * FRAME_S, 0.05)


class Tissue(NamedTuple):
    brightness: float
    hounsfield: float
    flow: float = 0.0
    """In ml/100 ml/min."""
    mtt_s: float = 4.0
    delay_s: float = 0.0


TISSUES = {
    "air": Tissue(0, -1000),
    "scalp": Tissue(550, 20, 2, 12, 2),
    "skull": Tissue(60, 1100),
    "fluid": Tissue(1400, 6),
    "grey": Tissue(1000, 38, 60, 4, 0.5),
    "white": Tissue(830, 29, 24, 5, 1.2),
    "penumbra": Tissue(930, 33, 20, 10, 6),
    "core": Tissue(930, 29, 4, 11, 9),
    "artery": Tissue(900, 42, 10_000, 0.3),
    "sinus": Tissue(1100, 42, 1500, 2, 3.5),
}
_frames = np.arange(FRAMES)
COURSES = {
    "still": 0.0 * _frames,
    "a jerk in the bolus": 1.0 * (_frames >= 14),
    "there and back": 1.0 * ((_frames >= 12) & (_frames < 19)),
    "a jerk after the bolus": 1.0 * (_frames >= 32),
    "a drift": _frames / _frames[-1],
    "nodding": np.sin(_frames / 3),
}
"""The share of the whole motion in each frame."""


@dataclass(frozen=True, kw_only=True)
class Head:
    """A series, and the truth in its first frame."""

    signal: Literal["dsc", "ct"]
    series: Float[np.ndarray, "x y z frame"]
    size_mm: Float[np.ndarray, "3"]
    slice_times_s: Float[np.ndarray, " z"]
    shares: dict[str, Float[np.ndarray, "x y z"]]
    """Of each voxel, by tissue."""
    transforms: Float[np.ndarray, "frame 4 4"]
    """From the indices of a voxel in the first frame, to those of the same tissue in each."""

    def within(self, *names: str, share: float = 0.9) -> Bool[np.ndarray, "x y z"]:
        return np.sum([self.shares[name] for name in names], axis=0) > share

    def volume_ml(self, region: np.ndarray) -> float:
        return float(region.sum() * self.size_mm.prod() / 1000)

    @property
    def flow(self) -> Float[np.ndarray, "x y z"]:
        return np.sum([self.shares[name] * own.flow for name, own in TISSUES.items()], axis=0)


def moving_head(
    signal: Literal["dsc", "ct"],
    course: str = "still",
    *,
    size_mm: tuple[float, float, float] = (2.4, 2.4, 5.0),
    slices: int = 14,
    noise: float = 20.0,
    stroke: bool = True,
    seed: int = 0,
) -> Head:
    """It shifts by 4 mm and turns by 4°, in directions that the seed picks, as it does the lesion.

    `noise` is in HU, or on a scale on which grey matter is 1000. A CT's is correlated in the slice.
    """
    random, size = np.random.default_rng(seed), np.array(size_mm)
    drawn, curves = _drawn(random, stroke), _signals(random, signal)
    shape = np.array([*np.round(_FIELD_OF_VIEW_MM / size[:2]), slices], int)
    parts = np.ceil(size).astype(int)
    shift_mm, turn_deg = (4 * own / np.linalg.norm(own) for own in random.standard_normal((2, 3)))
    poses = np.tile(np.eye(4), (FRAMES, 1, 1))
    poses[:, :3, 3] = np.outer(COURSES[course], shift_mm)
    poses[:, :3, :3] = Rotation.from_rotvec(np.outer(COURSES[course], turn_deg), True).as_matrix()

    def labels_at(pose: np.ndarray) -> np.ndarray:
        to_drawn = np.linalg.inv(pose @ _to_mm(_DRAWN_MM, 1)) @ _to_mm(shape * parts, size / parts)
        return ndimage.affine_transform(drawn, to_drawn, output_shape=tuple(shape * parts), order=0)

    def in_voxels(fine: np.ndarray, blur: float) -> np.ndarray:
        planes = fine.reshape(*fine.shape[:2], slices, -1).mean(axis=3, dtype=np.float32)
        planes = ndimage.gaussian_filter(planes, (*blur * parts[:2], 0))
        return planes.reshape(shape[0], parts[0], shape[1], parts[1], slices).mean(axis=(1, 3))

    order = np.argsort(np.r_[0:slices:2, 1:slices:2])
    slice_times_s = order * FRAME_S / slices * (signal == "dsc")
    labels = labels_at(poses[0])
    shares = {name: in_voxels(labels == number, 0) for number, name in enumerate(TISSUES)}
    series, slice_of = np.zeros((*shape, FRAMES)), np.arange(slices).repeat(parts[2])
    for frame, pose in enumerate(poses):
        if frame and not np.array_equal(pose, poses[frame - 1]):
            labels = labels_at(pose)
        values = [np.interp(frame * FRAME_S + slice_times_s, _FINE_S, own) for own in curves]
        series[..., frame] = in_voxels(np.array(values, np.float32)[labels, slice_of], 0.3)
    if signal == "dsc":
        series = add_rician_noise(random, series, noise)
    else:
        series += noise * random_field(random, series.shape, np.array([0.7, 0.7, 0, 0]))
    return Head(
        signal=signal,
        series=series.astype(np.float32),
        size_mm=size,
        slice_times_s=slice_times_s,
        shares=shares,
        transforms=np.linalg.inv(_to_mm(shape, size)) @ poses @ _to_mm(shape, size),
    )


def _to_mm(shape: tuple[int, ...] | np.ndarray, size_mm: float | np.ndarray) -> np.ndarray:
    """From indices to millimetres from the middle."""
    matrix = np.diag([*np.broadcast_to(size_mm, 3), 1.0])
    matrix[:3, 3] = -np.multiply(size_mm, np.subtract(shape, 1)) / 2
    return matrix


def _drawn(random: np.random.Generator, stroke: bool) -> np.ndarray:
    """Each cubic millimetre's place in `TISSUES`."""
    x, y, z = (own - own.mean() for own in np.indices(_DRAWN_MM, np.float32, sparse=True))
    radius = np.sqrt((x / 66) ** 2 + (y / 82) ** 2 + ((z + 8) / 68) ** 2)
    folds = ndimage.zoom(random_field(random, tuple(n // 2 for n in _DRAWN_MM), 2.5), 2, order=1)
    side_mm = random.choice([-1, 1]) * random.uniform(28, 46)
    ahead_mm, up_mm, scale = random.uniform([-30, -8, 0.8], [30, 8, 1.2])
    lesion = np.sqrt(
        ((x - side_mm) / 24) ** 2 + ((y - ahead_mm) / 36) ** 2 + ((z - up_mm) / 26) ** 2
    )
    lesion = lesion / scale + (0 if stroke else np.inf)
    arteries = np.zeros(_DRAWN_MM, bool)
    for across_mm, along_mm, lean in random.uniform([-40, -45, -0.3], [40, 45, 0.3], (8, 3)):
        arteries |= np.hypot(x - across_mm - lean * z, y - along_mm) < 2.2
    brain = radius < 1
    ventricles = ((np.abs(x) - 9) / 6) ** 2 + (y / 28) ** 2 + (z / 14) ** 2 < 1
    regions = {
        "scalp": radius < 1.22,
        "skull": radius < 1.13,
        "grey": brain,
        "white": brain & (radius + 0.14 * folds < 0.74),
        "penumbra": brain & (lesion < 1),
        "core": brain & (lesion < 0.6),
        "fluid": ventricles | ((radius < 1.04) & (radius > 1 - 0.15 * (folds > 1.2))),
        "artery": arteries & brain & (lesion > 1.1) & (z < 15),
        "sinus": (np.abs(x) < 4) & (y < 0) & (np.abs(radius - 0.98) < 0.05),
    }
    labels = np.zeros(_DRAWN_MM, np.uint8)
    for name, region in regions.items():
        labels[region] = list(TISSUES).index(name)
    return labels


def _signals(random: np.random.Generator, signal: str) -> list[np.ndarray]:
    """For each tissue. At its peak, grey matter loses a quarter of its signal, or gains 12 HU."""
    arrival_s, rise_s = random.uniform([14, 3.5], [17, 5])
    artery = 0.06 * np.clip((_FINE_S - arrival_s) / 15, 0, 1)
    for height, lag_s, length_s in (1, 0, rise_s), (0.2, 4, rise_s), (0.12, 13, 9):
        phase = np.maximum(_FINE_S - arrival_s - lag_s, 0) / length_s
        artery += height * phase**3 * np.exp(3 - 3 * phase)

    def tracer(tissue: Tissue) -> np.ndarray:
        held = tissue.flow * np.convolve(artery, np.exp(-_FINE_S / tissue.mtt_s))[: len(_FINE_S)]
        return np.interp(_FINE_S - tissue.delay_s, _FINE_S, held)

    grey_peak = tracer(TISSUES["grey"]).max()
    if signal == "ct":
        return [own.hounsfield + 12 * tracer(own) / grey_peak for own in TISSUES.values()]
    # Tracer dephases less in a large vessel than in capillaries.
    rates = {name: 0.15 if name in ("artery", "sinus") else 0.29 for name in TISSUES}
    return [
        own.brightness * np.exp(-rates[name] * tracer(own) / grey_peak)
        for name, own in TISSUES.items()
    ]
