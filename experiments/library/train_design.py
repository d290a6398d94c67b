"""A fingerprinting train that measures myelin water well, by descent on the Cramér-Rao bound."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Complex, Float, Scalar
from matplotlib.figure import Figure

from experiments.findings import Findings, Table
from jmr import numerics, plot, relax

Tissue = dict[str, Any]

WHITE_MATTER = {
    "myelin_fraction": np.array(0.1),
    "m0": np.array(1 + 0j),
    "log_t1_ms": np.log([110.0, 1100]),  # of myelin water, and of the other water
    "log_t2_ms": np.log([20.0, 130]),
}
"""A fit must find all of these, so the bound takes none as known."""
_TETHER = 0.01


def signal(train: relax.FingerprintTrain, tissue: Tissue) -> Complex[Array, " pulse"]:
    t1_ms, t2_ms = jnp.exp(tissue["log_t1_ms"]), jnp.exp(tissue["log_t2_ms"])
    myelin, other = jax.vmap(relax.fingerprint, (None, 0, 0))(train, t1_ms, t2_ms)
    return tissue["m0"] * (other + tissue["myelin_fraction"] * (myelin - other))


def myelin_bound(train: relax.FingerprintTrain, noise: float = 1.0) -> Scalar:
    forward = functools.partial(signal, train)
    return numerics.cramer_rao(forward, WHITE_MATTER, noise=noise)["myelin_fraction"]


def design(
    start: relax.FingerprintTrain, knots: int, steps: int
) -> tuple[relax.FingerprintTrain, tuple[float, ...]]:
    """A train with the same timing and pulse energy, and its bound over the start's in each step.

    The flip angles are linear between knots: an undersampled scan needs signals that change slowly.
    """
    pulses = np.arange(len(np.asarray(start.flip_deg)))
    at_knots = np.linspace(0, pulses[-1], knots)
    first_bound = myelin_bound(start)

    def train_of(log_heights: Float[Array, " knot"]) -> relax.FingerprintTrain:
        heights = jnp.interp(pulses, at_knots, jnp.exp(log_heights))
        flip_deg = heights * jnp.linalg.norm(start.flip_deg) / jnp.linalg.norm(heights)
        return dataclasses.replace(start, flip_deg=flip_deg)

    descent = numerics.invert_with_progress(
        lambda log_heights: myelin_bound(train_of(log_heights)) / first_bound,
        data=0.0,
        start=np.log(np.interp(at_knots, pulses, np.asarray(start.flip_deg))),
        solver=numerics.Optax(optax.adam(0.1), max_iterations=steps),
    )
    return train_of(descent.value), descent.history


def fitted(train: relax.FingerprintTrain, noise: np.ndarray) -> numerics.Inversion:
    """A fit for each row of noise. Each starts from a tissue that is wrong in all that it holds."""
    start = {
        "myelin_fraction": 0.15,
        "m0": 0.8 + 0.2j,
        "log_t1_ms": np.log([150.0, 900]),
        "log_t2_ms": np.log([15.0, 100]),
    }
    forward = functools.partial(signal, train)
    near_start = _TETHER * numerics.squared_norm().of(
        lambda tissue: jax.tree.map(jnp.subtract, tissue, start)
    )

    def fit_one(data: Array) -> numerics.Inversion:
        # Untethered, a wild first step may lose a pool among times that are too short to matter.
        rough = numerics.invert(forward, data, start, penalty=near_start)
        return numerics.invert(forward, data, rough.value)

    return jax.lax.map(fit_one, forward(WHITE_MATTER)[None] + noise)


def compare(
    *, seed: int, pulses: int, knots: int, steps: int, noise: float, repeats: int
) -> Findings:
    start = relax.lobed_train(pulses)
    designed, history = design(start, knots, steps)
    trains = {"start": start, "designed": designed}
    draws = noise * np.random.default_rng(seed).standard_normal((repeats, pulses, 2)) @ [1, 1j]

    rows, fractions = [], {}
    for name, train in trains.items():
        fits = fitted(train, draws)
        fractions[name] = 100 * np.asarray(fits.value["myelin_fraction"])
        rows.append(
            {
                "train": name,
                "energy (deg²)": float(np.square(train.flip_deg).sum()),
                "duration (s)": pulses * train.tr_ms / 1000,
                "bound (points)": 100 * float(myelin_bound(train, noise)),
                "deviation of fits (points)": fractions[name].std(ddof=1),
                "bias (points)": fractions[name].mean() - 100 * WHITE_MATTER["myelin_fraction"],
                "fits that converged": int(fits.converged.sum()),
            }
        )
    for row in rows:
        for column in ("bound", "deviation of fits"):
            key = f"{column} (points)"
            row[f"{column} over the start's"] = row[key] / rows[0][key]

    flips = {name: (np.arange(pulses), np.asarray(own.flip_deg)) for name, own in trains.items()}
    figures = {
        "trains": plot.curves_figure(flips, "pulse", "flip angle (°)"),
        "descent": plot.convergence_figure(history, "bound over the start's"),
        "fits": _histograms(fractions),
    }
    return Findings(figures, {"precision": rows, "sequence": sequence_table(designed)})


def sequence_table(train: relax.FingerprintTrain) -> Table:
    """As `jmr mrf --sequence` reads it."""
    timing = {"tr_ms": train.tr_ms, "te_ms": train.te_ms}
    return [{"flip_deg": own} | timing for own in np.asarray(train.flip_deg).tolist()]


def _histograms(fractions: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes, edges = figure.subplots(), np.histogram_bin_edges(list(fractions.values()), 30)
    for name, own in fractions.items():
        axes.hist(own, edges.tolist(), alpha=0.6, label=name)
    axes.set(xlabel="fitted myelin water fraction (%)", ylabel="noisy signals")
    axes.legend(frameon=False)
    return figure
