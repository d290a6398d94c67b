"""§4.4 and §4.5.2: SPIJN on spiral scans that are gridded frame by frame."""

import numpy as np
from scipy import ndimage

from experiments.findings import Findings, Table
from experiments.spijn.pictures import Panel, component_panels, panels_figure
from experiments.spijn.trains import Grid, atoms_of, tissue_signals
from jmr import relax
from jmr.relax.kspace.phantom import spiral_arms

_ARMS = 34
_ECHOES_MS = tuple(10.0 * np.arange(1, 61))
_GLOVE_MS = np.array([[163.0, 520], [108, 366]])  # T1 and T2, inside the glove and around it
_GLOVE_T1_MS = tuple(np.r_[5:150:5, 150:300:10, 300:1001:30].astype(float))
_GLOVE_T2_MS = tuple(np.r_[4:10:2, 10:150:5, 150:501:10].astype(float))
_Scan = tuple[str, int]


def glove(*, seed: int, size: int, snr: float, sparsity: float, scans: list[_Scan]) -> Findings:
    """Each scan is a sequence, and how many of the 34 arms each of its frames has."""
    x, y = np.meshgrid(*2 * [np.linspace(-1, 1, size)], indexing="ij")
    fingers = (np.cos(22 * x) > -0.2) & (np.abs(x) < 0.66) & (y > -0.2) & (y < 0.55 - 0.7 * x**2)
    hand = fingers | (np.hypot(x / 0.62, (y + 0.3) / 0.35) < 1)
    inside, vessel = ndimage.gaussian_filter(1.0 * hand, 0.012 * size), np.hypot(x, y) < 0.9
    fractions = vessel[..., None] * np.stack([inside, 1 - inside], axis=-1)
    grids_ms = (_GLOVE_T1_MS, _GLOVE_T2_MS)
    panels, rows = _fits(fractions, _GLOVE_MS, grids_ms, scans, snr, sparsity, seed)
    figures = {
        f"figure_4_10_{letter}": panels_figure(own, min(len(own), 4))
        for letter, own in zip("abcdefgh", panels, strict=False)
    }
    return Findings(figures, {"components": rows})


def head(
    *, seed: int, size: int, snr: float, sparsity: float, steps: int, figures: dict[str, _Scan]
) -> Findings:
    # Only its tissues are used, so its own scan is as short as can be.
    phantom = relax.kspace_phantom(size=size, coils=1, train=relax.lobed_train(5), seed=seed)
    fractions, tissues_ms = phantom.fractions[:, :, 0], np.stack([phantom.t1_ms, phantom.t2_ms])
    grids_ms = tuple(np.geomspace(10, 4000, steps)), tuple(np.geomspace(4, 2000, 4 * steps // 5))
    panels, rows = _fits(fractions, tissues_ms, grids_ms, [*figures.values()], snr, sparsity, seed)
    drawn = {name: panels_figure(own, 4) for name, own in zip(figures, panels, strict=True)}
    truth = {"scan": "truth", "components": 4, "T1 (ms)": phantom.t1_ms, "T2 (ms)": phantom.t2_ms}
    return Findings(drawn, {"components": [truth, *rows]})


def _fits(
    fractions: np.ndarray,
    tissues_ms: np.ndarray,
    grids_ms: tuple[Grid, Grid],
    scans: list[_Scan],
    snr: float,
    sparsity: float,
    seed: int,
) -> tuple[list[list[Panel]], Table]:
    random, mask = np.random.default_rng(seed), fractions.sum(axis=-1) > 0.6
    by_arm, panels, rows = images_by_arm(fractions)[:, mask], [], []
    for sequence, arms in scans:
        atoms = atoms_of(sequence, *grids_ms, _ECHOES_MS)
        courses = tissue_signals(sequence, tissues_ms, _ECHOES_MS)
        series = np.transpose(
            [
                by_arm[(frame + _ARMS * np.arange(arms) // arms) % _ARMS].mean(axis=0) @ course
                for frame, course in enumerate(courses.T)
            ]
        )
        deviation = np.abs(courses).max() / snr * np.sqrt(_ARMS / arms / 2)
        signals = random.normal(np.real(series), deviation) @ atoms.basis.T
        fit = relax.spijn(signals, atoms.signals, sparsity)
        name, used = f"{sequence}, {arms} of {_ARMS} arms", fit.used_atoms
        panels.append(component_panels(fit.weights, atoms.t1_ms, atoms.t2_ms, mask, name))
        times_ms = {"T1 (ms)": atoms.t1_ms[used], "T2 (ms)": atoms.t2_ms[used]}
        rows.append({"scan": name, "components": len(used), **times_ms})
    return panels, rows


def images_by_arm(fractions: np.ndarray) -> np.ndarray:
    """What each spiral arm alone shows of each tissue, as (arm, x, y, tissue).

    Their mean is the fully sampled image. The arms are twice as dense as the image needs, since a
    simple density weight is too coarse for an image this small.
    """
    size = len(fractions)
    first = spiral_arms(2 * size, _ARMS, 1)[0] @ [1, 1j]
    radius, places = np.abs(first), np.arange(size) - size // 2
    areas = np.pi * np.diff(np.r_[0, (radius[1:] + radius[:-1]) / 2, radius[-1]] ** 2)
    images = []
    for arm in first * np.exp(2j * np.pi * np.arange(_ARMS) / _ARMS)[:, None]:
        along_x, along_y = np.exp(-2j * np.pi * np.multiply.outer([arm.real, arm.imag], places))
        samples = np.einsum("sx,sy,xyt->st", along_x, along_y, fractions, optimize=True)
        weighted = along_x.conj()[:, :, None] * (areas[:, None] * samples)[:, None]
        images.append(np.einsum("sxt,sy->xyt", weighted, along_y.conj(), optimize=True))
    return np.array(images)
