"""What jmr odf did, in words that could go into a paper."""

from jmr.commands.odf.options import OdfOptions
from jmr.odf import OdfFit

_THESIS = (
    "C. Rügge, Spatial Coherence Enhancing Reconstructions for High Angular Resolution Diffusion "
    "MRI, doctoral thesis, Göttingen, 2015"
)
_CSD = "constrained spherical deconvolution (Tournier et al., NeuroImage 35:1459, 2007)"
_SOLID_ANGLE = "solid-angle Q-ball imaging (Aganj et al., Magn Reson Med 64:554, 2010)"
_MODELS = {
    "csd": _CSD,
    "scaled-csd": f"{_CSD} of the signal's ratio to the unweighted signal",
    "msmt": "multi-tissue spherical deconvolution (Jeurissen et al., NeuroImage 103:411, 2014)",
    "qball": "Q-ball imaging (Tuch, Magn Reson Med 52:1358, 2004)",
    "csa": _SOLID_ANGLE,
    "csa-inverse": f"{_SOLID_ANGLE}, posed as an inverse problem",
    "tensor": "a least-squares fit of the diffusion tensor to the signal's logarithm",
}
_PENALTIES = {
    "l2": "its squared norm",
    "horizontal": "its spatial derivative along each direction",
    "isotropic": "its spatial gradient",
    "angular": "its gradient on the sphere",
    "guide": "its amplitude in directions where a blurred first fit had little",
}
_SOLVERS = {
    "admm": "the alternating direction method of multipliers",
    "nesterov": "Nesterov's accelerated gradient method",
    "newton": "a semi-smooth Newton method with conjugate gradients",
}


def methods_text(options: OdfOptions, fit: OdfFit, weighted_volumes: int) -> str:
    shells = ", ".join(f"{b:.0f}" for b in fit.shell_b_values)
    basis = f"even spherical harmonics up to order {options.lmax}"
    if fit.nodes is not None:
        basis = f"{len(fit.nodes)} piecewise-linear functions, and then projected on {basis}"
    sentences = [
        f"Orientation distribution functions (ODFs) were estimated from {weighted_volumes} "
        f"diffusion-weighted volumes (b = {shells} s/mm²) by {_MODELS[options.model]}. "
        f"They were expanded in {basis}."
    ]
    if options.deconvolves and options.response is None:
        form = "a Gaussian" if options.response_form == "gaussian" else "a mixture of tensors"
        sentences.append(
            f"The fibre response was fitted as {form} to the voxels whose ODF was most dominated "
            "by one peak."
        )
        if fit.tissue_responses:
            sentences.append(
                "Isotropic responses came from voxels of low anisotropy, split by signal decay."
            )
    if fit.weights:
        terms = ", ".join(f"{_PENALTIES[k]} (weight {w:.3g})" for k, w in fit.weights.items())
        sentences.append(f"The ODF was penalised by {terms}, after {_THESIS}.")
    if chosen := [name for name in fit.weights if getattr(options, f"{name}_weight") is None]:
        if options.inverted:
            chosen = [name for name in chosen if name not in ("angular", "guide")]
        if chosen:
            sentences.append(
                f"The {' and the '.join(chosen)} weight {'were' if chosen[1:] else 'was'} chosen "
                "by how well gradient directions left out of the fit were predicted."
            )
    if options.l2_weight_map or options.spatial_weight_map or options.angular_weight_map:
        sentences.append("Weights varied in space as given maps prescribed.")
    if options.edge_scale:
        sentences.append(
            f"To preserve edges, the spatial terms grew only linearly beyond a change per "
            f"voxel of {options.edge_scale:g} typical mean amplitudes (a Charbonnier penalty)."
        )
    if fit.solver is not None:
        constraint = "imposed exactly" if options.exactly_constrained else "imposed by a penalty"
        constraint = "not imposed" if options.negativity_weight == 0 else constraint
        sentences.append(
            f"Non-negativity was {constraint}, and the minimum was found by {_SOLVERS[fit.solver]}."
        )
    if options.refits_densities:
        sentences.append(
            "That fit saw signals scaled to one mean, and gave only the ODFs' shapes. The density "
            "along each of their peaks was then fitted to each voxel's own signal."
        )
    return " ".join([*sentences, "Harmonics are in MRtrix's basis and in world axes."])
