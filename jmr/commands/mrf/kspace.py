"""A k-space file as images of coefficients, slice by slice or as one stack."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import Inexact

from jmr import io, relax
from jmr.commands.mrf.options import MrfOptions
from jmr.commands.mrf.sequence import is_pulseq
from jmr.commands.run import Run
from jmr.errors import InputError
from jmr.io.limits import require_memory
from jmr.relax.mrf.simulation import require_frames
from jmr.relax.mrf.subspace import orthonormal
from jmr.scan import Check

_USUAL_B1 = (0.8, 1.2)  # for the basis; a map's own range is known only with the mask
_BYTES_PER_SAMPLE = 64  # the samples in several forms, and their residual
_BYTES_PER_COEFFICIENT = 500  # coil images, and the solver's copies
_BYTES_PER_KERNEL_ENTRY = 32  # on the doubled grid, for each pair of coefficients


@dataclass(frozen=True)
class Reconstructed:
    """The coefficients on the maps' grid, with their basis and how they came about."""

    image: io.Image
    basis: Inexact[np.ndarray, "frame rank"]
    slabs: list[relax.Reconstruction]

    @property
    def checks(self) -> tuple[Check, ...]:
        """Of each kind the worst slab's."""
        found = [check for slab in self.slabs for check in slab.checks]
        found.sort(key=lambda check: (not check.passed, check.value or 0))
        return tuple({check.name: check for check in found}.values())


def read_scan(path: Path, options: MrfOptions) -> io.KspaceScan:
    if options.variable is not None:
        raise InputError(f"{path} is no MATLAB or NumPy file. Leave out --variable.")
    field_of_view_mm, is_bare = options.field_of_view_mm, path.suffix.lower() in (".cfl", ".hdr")
    if field_of_view_mm is None and is_bare and options.sequence and is_pulseq(options.sequence):
        field_of_view_mm = io.read_pulseq_field_of_view_mm(options.sequence)
    return io.read_kspace(
        path,
        trajectory=options.trajectory,
        matrix=options.matrix,
        field_of_view_mm=field_of_view_mm,
    )


def reconstructed(
    scan: io.KspaceScan,
    model: relax.FingerprintTrain | relax.Dictionary,
    basis: np.ndarray | None,
    options: MrfOptions,
    run: Run,
) -> Reconstructed:
    slabs = _slabs(scan)
    require_frames(model, slabs[0].frames, f"The scan has {slabs[0].frames} frames")
    if basis is None:
        examples = slabs[len(slabs) // 2].central_courses()
        b1_range = options.b1_range or (None if options.b1 is None else _USUAL_B1)
        settings = replace(options, b1_range=b1_range)
        basis = relax.subspace_basis(model, examples, settings, options.subspace_rank)
    elif options.subspace_rank is not None:
        raise InputError("A --basis has its own rank. Leave out --subspace-rank.")
    else:
        basis, _ = orthonormal(basis)
    voxels, rank = math.prod(slabs[0].shape), basis.shape[1]
    needed = voxels * rank * (_BYTES_PER_COEFFICIENT + _BYTES_PER_KERNEL_ENTRY * rank)
    needed += _BYTES_PER_SAMPLE * slabs[0].samples.size
    require_memory(needed, "The reconstruction", "Lower --subspace-rank")

    fits = [
        relax.reconstruct(slab, basis, strength=options.low_rank, progress=run.progress)
        for slab in slabs
    ]
    whole = np.concatenate([fit.coefficients for fit in fits], axis=2)
    sizes = zip(scan.encoded_shape, scan.grid.shape, strict=True)
    inner = [slice(outer // 2 - size // 2, outer // 2 - size // 2 + size) for outer, size in sizes]
    return Reconstructed(io.upright(io.Image(scan.path, whole[*inner], scan.grid)), basis, fits)


def _slabs(scan: io.KspaceScan) -> list[relax.Readouts]:
    shape = scan.encoded_shape if scan.is_stack else (*scan.encoded_shape[:2], 1)
    return [
        relax.Readouts(
            samples=scan.samples[own],
            trajectory=scan.trajectory[own],
            frame=scan.frame[own],
            partition=scan.partition[own],
            shape=shape,
            noise=scan.noise,
        )
        for own in scan.slice == np.unique(scan.slice)[:, None]
    ]
