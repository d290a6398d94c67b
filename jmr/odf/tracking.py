"""Deterministic tracking: each step follows the ODF's largest value within a cone."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from jmr.errors import InputError
from jmr.numerics import Progress
from jmr.numerics.compute.batching import bucket, map_blocks, pad_to
from jmr.numerics.compute.block_sizes import TRACK_SEEDS, TRACKS
from jmr.numerics.compute.precision import product, single
from jmr.numerics.compute.small_systems import near_argmax
from jmr.numerics.solution import silent
from jmr.odf.models.plausibility import require_odfs
from jmr.odf.sphere.directions import hemisphere
from jmr.odf.sphere.harmonics import lmax_of, spherical_harmonics
from jmr.settings.odf import TrackSettings

_SUBDIVISIONS = 16  # directions 4° apart
_STEPS_PER_ROUND = 16
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))

Vectors = Float[Array, "track 3"]
Track = Float[np.ndarray, "_ 3"]


class Tracker(eqx.Module):
    """ODFs on a grid with a border of empty voxels, and the rules of a step."""

    row_of_voxel: Int[Array, "x y z"]
    """Zero outside the mask, and that row of `odf` is zero."""
    odf: Float[Array, "row harmonic"]
    to_index: Float[Array, "3 4"]
    directions: Float[Array, "direction 3"]
    harmonics: Float[Array, "direction harmonic"]
    step_mm: Scalar
    least_cosine: Scalar
    least_amplitude: Scalar
    least_gfa: Scalar

    def index(self, position_mm: Vectors) -> Vectors:
        return product(position_mm, self.to_index[:, :3].T) + self.to_index[None, :, 3]

    def rows_at(self, voxels: Int[Array, "*at 3"]) -> Int[Array, "*at"]:
        return self.row_of_voxel.at[tuple(jnp.moveaxis(voxels, -1, 0))].get(
            mode="clip", wrap_negative_indices=False
        )

    def strongest(self, position_mm: Vectors, heading: Vectors) -> tuple[Vectors, Array]:
        """The next direction, and whether it is worth following. A zero heading allows any."""
        index = self.index(position_mm)
        corners = jnp.floor(index).astype(jnp.int32)[:, None] + _CORNERS[None]
        rows = self.rows_at(corners)
        shares = (1 - jnp.abs(corners - index[:, None])).prod(axis=-1) * (rows > 0)
        shares /= jnp.maximum(shares.sum(axis=1, keepdims=True), 1e-6)
        odf = (shares[..., None] * self.odf[rows]).sum(axis=1)

        least_cosine = self.least_cosine * heading.any(axis=1)[None]
        in_cone = jnp.abs(product(self.directions, heading.T)) >= least_cosine
        best, amplitude = near_argmax(jnp.where(in_cone, product(self.harmonics, odf.T), 0))
        found = self.directions[best]
        found *= jnp.where((found * heading).sum(axis=1, keepdims=True) < 0, -1, 1)
        anisotropic = (odf[:, 1:] ** 2).sum(axis=1) >= self.least_gfa**2 * (odf**2).sum(axis=1)
        return found, (amplitude > self.least_amplitude) & anisotropic

    def inside(self, position_mm: Vectors) -> Bool[Array, " track"]:
        return self.rows_at(jnp.round(self.index(position_mm)).astype(jnp.int32)) > 0


@jax.jit
def tracking_step(tracker: Tracker, state: tuple) -> tuple:
    """The state is each track's position, its heading, and whether it goes on."""
    position_mm, heading, alive = state
    heading, worthwhile = tracker.strongest(position_mm, heading)
    position_mm += tracker.step_mm * heading
    return position_mm, heading, alive & worthwhile & tracker.inside(position_mm)


def length_limits_mm(
    settings: TrackSettings, shape: tuple[int, ...], affine: np.ndarray
) -> tuple[float, float]:
    sizes_mm = np.linalg.norm(affine[:3, :3], axis=0)
    return settings.lengths_mm(float(np.median(sizes_mm)), float((sizes_mm * shape).max()))


def track_fibres(
    fod: np.ndarray,
    affine: np.ndarray,
    seeds_mm: np.ndarray,
    settings: TrackSettings | None = None,
    *,
    mask: np.ndarray | None = None,
    progress: Progress = silent,
) -> list[Track]:
    """Tracks through the seeds, both ways, as points in world axes that all lie in the mask.

    `fod` is (x, y, z, harmonic), in MRtrix's basis and in world axes.
    """
    settings = settings or TrackSettings()
    tracker = _tracker(fod, affine, mask, settings)
    step_mm = float(tracker.step_mm)
    shortest_mm, longest_mm = length_limits_mm(settings, fod.shape[:3], affine)
    most_steps, tracks = int(longest_mm / step_mm + 1e-4), []
    batch = TRACK_SEEDS.rows(len(seeds_mm))
    for first in range(0, len(seeds_mm), batch):
        progress("Tracking", first, len(seeds_mm))
        seeds = np.asarray(seeds_mm[first : first + batch], np.float32)
        heading, usable = map_blocks(lambda at: _start(tracker, at), seeds, block=TRACKS)
        seeds, heading = seeds[usable], heading[usable]
        halves = _follow(
            tracker, np.vstack([seeds] * 2), np.vstack([heading, -heading]), most_steps
        )
        for seed, ahead, behind in zip(seeds, halves, halves[len(seeds) :], strict=False):
            ahead = ahead[: max(most_steps - len(behind), most_steps // 2)]
            behind = behind[: most_steps - len(ahead)]
            if (len(ahead) + len(behind)) * step_mm >= max(shortest_mm, step_mm):
                tracks.append(np.vstack([behind[::-1], seed, ahead]))
    return tracks


def seed_points_mm(
    region: np.ndarray, affine: np.ndarray, per_voxel: int = 1, seed: int = 0
) -> Float[np.ndarray, "seed 3"]:
    """Random points in each voxel of a region, the same in whatever order its axes are stored."""
    centres_mm = np.argwhere(region) @ affine[:3, :3].T + affine[:3, 3]
    skew = np.array([1, np.pi / 100, np.e / 1e4])
    along = skew @ affine[:3, :3]
    edges_mm = (affine[:3, :3] * np.sign(along))[:, np.argsort(np.abs(along))]
    centres_mm = centres_mm[np.argsort(centres_mm @ skew)].repeat(per_voxel, axis=0)
    return (
        centres_mm + np.random.default_rng(seed).uniform(-0.5, 0.5, centres_mm.shape) @ edges_mm.T
    )


def _tracker(
    fod: np.ndarray, affine: np.ndarray, mask: np.ndarray | None, settings: TrackSettings
) -> Tracker:
    try:
        lmax = lmax_of(fod.shape[3]) if fod.ndim == 4 else 0
    except ValueError:
        lmax = 0
    if not lmax:
        raise InputError(
            f"An image of shape {fod.shape} holds no harmonics, which come in 6, 15, 28, 45, … "
            "volumes. Give the fod of jmr odf or of MRtrix."
        )
    usable = np.isfinite(fod).all(axis=-1) & fod.any(axis=-1) & (True if mask is None else mask)
    if not usable.any():
        raise InputError("The ODF is zero throughout the mask. Check the image and the mask.")
    odf = fod[usable].astype(np.float32)
    require_odfs(odf)
    odf /= np.abs(odf).max()
    coarse = spherical_harmonics(hemisphere(4), lmax).astype(np.float32)
    strong_fibre = float(np.quantile((odf @ coarse.T).max(axis=1), 0.95))
    rows = np.zeros(usable.shape, np.int32)
    rows[usable] = 1 + np.arange(len(odf))
    directions = hemisphere(_SUBDIVISIONS)
    return Tracker(
        row_of_voxel=jnp.asarray(np.pad(rows, 1)),
        odf=single(pad_to(np.pad(odf, [(1, 0), (0, 0)]), bucket(len(odf) + 1))),
        to_index=single(np.linalg.inv(affine)[:3] + np.eye(4)[3]),
        directions=single(directions),
        harmonics=single(spherical_harmonics(directions, lmax)),
        step_mm=single(settings.step_mm or float(np.linalg.norm(affine[:3, :3], axis=0).min()) / 2),
        least_cosine=single(float(np.cos(np.deg2rad(settings.angle_deg)))),
        least_amplitude=single(max(settings.cutoff * strong_fibre, 1e-9)),
        least_gfa=single(settings.min_gfa),
    )


@jax.jit
def _start(tracker: Tracker, seeds_mm: Vectors) -> tuple[Vectors, Array]:
    heading, worthwhile = tracker.strongest(seeds_mm, jnp.zeros_like(seeds_mm))
    return heading, worthwhile & tracker.inside(seeds_mm)


@jax.jit
def _round(tracker: Tracker, position_mm: Vectors, heading: Vectors) -> tuple[Array, Array, Array]:
    """Each track's next points, how many of them count, and its last heading."""

    def advance(state: tuple, _: None) -> tuple:
        state = tracking_step(tracker, state)
        return state, (state[0], state[2])

    start = (position_mm, heading, jnp.ones(len(heading), bool))
    (_, heading, _), (points_mm, alive) = jax.lax.scan(advance, start, length=_STEPS_PER_ROUND)
    return points_mm.swapaxes(0, 1), alive.sum(axis=0), heading


def _follow(
    tracker: Tracker, position_mm: np.ndarray, heading: np.ndarray, most_steps: int
) -> list[Track]:
    """The points after each start. Tracks that have ended are left out of the next round."""
    count = len(position_mm)
    live, owners, points = np.arange(count), [np.zeros(0, int)], [np.zeros((0, 3), np.float32)]
    for _ in range(0, most_steps, _STEPS_PER_ROUND):
        if not live.size:
            break
        path_mm, steps, heading = map_blocks(
            lambda *state: _round(tracker, *state), position_mm, heading, block=TRACKS
        )
        owners.append(live.repeat(steps))
        points.append(path_mm[np.arange(_STEPS_PER_ROUND) < steps[:, None]])
        going = steps == _STEPS_PER_ROUND
        live, position_mm, heading = live[going], path_mm[going, -1], heading[going]
    owner = np.concatenate(owners)
    ends = np.cumsum(np.bincount(owner, minlength=count))
    return np.split(np.concatenate(points)[np.argsort(owner, kind="stable")], ends[:-1])
