"""What `jmr myelin` and `jmr mrf` both report."""

import numpy as np

from jmr import io, plot
from jmr.plot.maps import map_drawing
from jmr.plot.report import Section
from jmr.settings.relax import DecompositionSettings

_SHOWN = 6
_SPIJN = "sparsity-promoting iterative joint non-negative least squares (SPIJN)"


def component_table(components: np.ndarray, **times_ms: np.ndarray) -> dict[str, np.ndarray]:
    """A row for each volume of the components' image."""
    totals = components.sum(axis=(0, 1, 2), dtype=float)
    return times_ms | {"share_percent": 100 * totals / (totals.sum() or 1)}


def component_section(
    components: np.ndarray, table: dict[str, np.ndarray], grid: io.Grid
) -> Section:
    rows = [
        dict(zip(table, row, strict=True)) for row in np.transpose(list(table.values())).tolist()
    ]
    total = np.maximum(components.sum(axis=-1), 1e-30)
    layers = []
    for index in np.sort(np.argsort(-table["share_percent"])[:_SHOWN]):
        times = (
            f"{key[:2].upper()} {ms:.0f}" for key, ms in rows[index].items() if key.endswith("_ms")
        )
        layers.append(
            plot.Layer(100 * components[..., index] / total, f"{', '.join(times)} ms (%)")
        )
    figure = map_drawing(layers, grid.affine, views=1)
    return Section(
        "Components", "The maps show the largest.", figure, tables={"All components": rows}
    )


def describe(settings: DecompositionSettings, sparsity: float | None) -> str:
    """The decomposition, in words."""
    how = {
        "spijn": _SPIJN,
        "pooled": f"{_SPIJN}, after denoising by a Gaussian-mixture prior learnt from all voxels",
    }.get(settings.method, f"the method {settings.method}")
    origin = "as given" if settings.sparsity is not None else "chosen from the data"
    weight = "" if sparsity is None else f", with λ = {sparsity:.3g} {origin}"
    return (
        f"Signals were split into components by {how}{weight} "
        "(M. Nagtegaal, master's thesis on SPIJN, TU Berlin, 2018)."
    )
