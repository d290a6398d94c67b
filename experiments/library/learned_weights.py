"""The weights of a reconstruction's penalties, learnt by the gradient through its solve."""

import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Scalar
from matplotlib.figure import Figure

from experiments.findings import Findings, relative_error
from jmr import numerics, plot, relax

Image = Float[Array, "x y"]
LogWeights = Float[Array, " penalty"]  # to the base 10

PENALTIES = {
    "variation": numerics.total_variation(),
    "wavelets": numerics.wavelet_l1(),
    "roughness": numerics.roughness(),
}
_LOG_RANGE = (-4.0, 0.0)  # of the grid; the descent starts in its middle


class Scan(NamedTuple):
    truth: Image
    is_sampled: Bool[Array, "x 1"]
    k_space: Complex[Array, "x y"]


def sample(is_sampled: Bool[Array, "x 1"], image: Image) -> Complex[Array, "x y"]:
    return is_sampled * jnp.fft.fft2(image, norm="ortho")


def simulate(size: int, echo: int, noise: float, seed: int) -> Scan:
    """One echo of a brain, with the middle of k-space and three in ten of its other lines."""
    random = np.random.default_rng(seed)
    image = relax.myelin_phantom(size=size, snr=1e6, seed=seed).series[:, :, 0, echo]
    is_sampled = (np.abs(np.fft.fftfreq(size)) < 0.06) | (random.random(size) < 0.3)
    truth, is_sampled = jnp.asarray(image / image.max()), jnp.asarray(is_sampled[:, None])
    draws = noise * random.standard_normal((size, size, 2)) @ [1, 1j]
    return Scan(truth, is_sampled, sample(is_sampled, truth) + is_sampled * draws)


def reconstruct(names: list[str], log_weights: LogWeights, scan: Scan) -> Image:
    return numerics.invert(
        lambda image: sample(scan.is_sampled, image),
        scan.k_space,
        jnp.zeros_like(scan.truth),
        penalty=sum(
            (10 ** log_weights[n] * PENALTIES[name] for n, name in enumerate(names)),
            numerics.Penalty(),
        ),
    ).value


class Search(NamedTuple):
    """The weights that were tried, with each one's error and the seconds until that was known."""

    log_weights: list[LogWeights]
    errors: list[float]
    seconds: list[float]

    def note(self, log_weights: LogWeights, error: Scalar, began_s: float) -> None:
        self.log_weights.append(log_weights)
        self.errors.append(float(error))
        self.seconds.append(time.perf_counter() - began_s)


def by_gradient(error: Callable[[LogWeights], Scalar], count: int, steps: int) -> Search:
    """As in Rprop, each weight follows the sign of its slope, and halves its step at a turn."""
    log_weights, search = jnp.full(count, np.mean(_LOG_RANGE), float), Search([], [], [])
    with_gradient = jax.jit(jax.value_and_grad(error)).lower(log_weights).compile()
    steps_decades, signs = np.full(count, 0.5), np.zeros(count)
    began_s = time.perf_counter()
    for _ in range(steps):
        found, gradient = with_gradient(log_weights)
        search.note(log_weights, found, began_s)
        steps_decades = np.where(signs * gradient < 0, steps_decades / 2, steps_decades)
        signs = np.sign(gradient)
        log_weights = jnp.clip(log_weights - signs * steps_decades, *_LOG_RANGE)
    return search


def by_grid(error: Callable[[LogWeights], Scalar], count: int, values: int) -> Search:
    grid = np.array(list(itertools.product(np.linspace(*_LOG_RANGE, values), repeat=count)))
    compiled, search = jax.jit(error).lower(jnp.asarray(grid[0])).compile(), Search([], [], [])
    began_s = time.perf_counter()
    for log_weights in map(jnp.asarray, grid):
        search.note(log_weights, compiled(log_weights), began_s)
    return search


def compare(
    *, seed: int, penalties: str, size: int, noise: float, steps: int, grid_values: int
) -> Findings:
    """The weights are learnt on one scan, and judged on another with other lines and noise."""
    names = penalties.split("+")
    training, held_out = simulate(size, 12, noise, seed), simulate(size, 8, noise, seed + 1000)

    def error(log_weights: LogWeights, scan: Scan = training) -> Scalar:
        image = reconstruct(names, log_weights, scan)
        return 100 * jnp.linalg.norm(image - scan.truth) / jnp.linalg.norm(scan.truth)

    searches = {
        "gradient": by_gradient(error, len(names), steps),
        "grid": by_grid(error, len(names), grid_values),
    }
    rows = []
    images = {"truth": held_out.truth, "no penalty": reconstruct([], jnp.zeros(0), held_out)}
    for name, search in searches.items():
        best = search.log_weights[np.argmin(search.errors)]
        images[f"weights by {name}"] = image = reconstruct(names, best, held_out)
        rows.append(
            {
                "search": name,
                "weights": ", ".join(f"{10**own:.2g}" for own in best),
                "training error (%)": min(search.errors),
                "held-out error (%)": 100
                * relative_error(np.asarray(image), np.asarray(held_out.truth)),
                "solves": len(search.errors),
                "seconds": search.seconds[-1],
            }
        )
    courses = {
        name: (search.seconds, np.minimum.accumulate(search.errors))
        for name, search in searches.items()
    }
    course = plot.curves_figure(courses, "seconds", "least training error so far (%)", log_x=True)
    return Findings({"search": course, "images": _pictures(images)}, {"searches": rows})


def _pictures(images: dict[str, Image]) -> Figure:
    figure = Figure(figsize=(2.6 * len(images), 2.9), layout="constrained")
    for (name, image), panel in zip(images.items(), figure.subplots(1, len(images)), strict=True):
        panel.imshow(image.T, origin="lower", cmap="gray", vmin=0, vmax=1)
        panel.set(title=name, xticks=[], yticks=[])
    return figure
