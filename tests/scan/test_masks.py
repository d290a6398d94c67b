from dataclasses import replace

import numpy as np
import pytest

from jmr import io, odf, relax, scan
from jmr.commands.declaration import HeadOptions
from jmr.commands.masks import choose_mask
from jmr.scan.foreground import foreground
from jmr.scan.noise import add_rician_noise


def test_foreground_fills_holes_and_drops_specks():
    radius = np.linalg.norm(
        np.indices((40, 40, 1)) - np.array([20, 20, 0])[:, None, None, None], axis=0
    )
    image = 100.0 * ((radius < 14) & (radius > 3))
    image[1, 1] = 5000
    image = add_rician_noise(np.random.default_rng(0), image, 2.0)
    np.testing.assert_array_equal(foreground(image), radius < 14)
    assert foreground(np.ones((4, 4, 4))).all()


def dice(first, second):
    return 2 * (first & second).sum() / (first.sum() + second.sum())


def head(shape, size_mm, scale=1.0, noise=0.02):
    """A shaded brain with a ventricle, skull and bright scalp, and an eye on a thin nerve."""
    places = (np.indices(shape).T - (np.array(shape) - 1) / 2).T
    x, y, z = places * np.reshape(size_mm, (3, 1, 1, 1)) / scale
    radius = np.sqrt((x / 62) ** 2 + (y / 75) ** 2 + (z / 60) ** 2)
    brain, scalp = radius < 1, abs(radius - 1.2) < 0.06
    eye = np.sqrt(x**2 + (y - 98) ** 2 + z**2) < 12
    nerve = (np.hypot(x, z) < 3.5) & (y > 70) & (y < 90)
    image = (1 - 0.8 * (radius < 0.2)) * brain * (1 + x / 250) + 1.3 * (
        (scalp | eye | nerve) & ~brain
    )
    return add_rician_noise(np.random.default_rng(0), image, noise), brain


@pytest.mark.parametrize(
    ("shape", "size_mm", "scale"),
    [
        ((60, 76, 56), (3.0, 3.0, 3.0), 1.0),
        ((120, 150, 1), (1.5, 1.5, 5.0), 1.0),
        ((90, 112, 9), (2.0, 2.0, 6.0), 1.0),
        ((90, 112, 1), (0.15, 0.15, 0.5), 0.075),
    ],
    ids=["volume", "slice", "slab", "mouse"],
)
def test_the_brain_is_found_without_scalp_or_eye(shape, size_mm, scale):
    image, brain = head(shape, size_mm, scale)
    assert dice(foreground(image), brain) < 0.9
    assert dice(scan.brain_if_in_a_head([image], np.array(size_mm)), brain) > 0.98


@pytest.mark.parametrize("coil", ["dark middle", "bright side"])
def test_a_coils_shading_costs_no_brain_however_the_head_is_stored(coil):
    size_mm = np.full(3, 4.0)
    image, brain = head((44, 58, 42), size_mm, noise=0.01)
    x, y, z = (np.indices(image.shape).T - [22, 29, 8]).T / 15
    gain = 1 - 0.75 * np.exp(-(x**2 + y**2 + z**2)) if coil == "dark middle" else np.exp(0.8 * y)
    found = scan.brain_if_in_a_head([gain * image], size_mm)
    assert dice(found, brain) > 0.99
    np.testing.assert_array_equal(scan.find_brain([(gain * image)[::-1].T], size_mm).T[::-1], found)


def vials():
    x, y, _ = np.indices((96, 96, 1))
    return 1.0 * (np.hypot(x % 16 - 8, y % 16 - 8) < 7) * (np.hypot(x - 48, y - 48) < 40)


def test_what_is_no_head_has_no_brain():
    image, brain = head((120, 150, 1), (1.5, 1.5, 5.0))
    fibres = odf.fibre_phantom(snr=10).series
    for name, contrasts in {
        "cropped": [image[40:80, 50:100]],
        "stripped": [image * brain],
        "myelin": [relax.myelin_phantom(snr=20).series[..., 0]],
        "fibres": [fibres[..., 0], fibres[..., 1:].mean(axis=-1)],
        "vials": [add_rician_noise(np.random.default_rng(0), vials(), 0.01)],
        "noise": [np.random.default_rng(0).rayleigh(size=(30, 30, 8))],
        "blank": [np.zeros((8, 8, 1))],
        "one voxel": [np.ones((1, 1, 1))],
    }.items():
        assert scan.brain_if_in_a_head(contrasts, np.ones(3)) is None, name


def chosen(path, crop=np.s_[:]):
    image = io.read_series(path)
    first = slice(0, 4)
    if path.with_name(path.name.replace(".nii.gz", ".bval")).exists():
        first = io.read_gradients(image).b_values < 80
    contrasts = [first, slice(None) if isinstance(first, slice) else ~first]
    image = replace(image, data=image.data[crop])
    return choose_mask(image, HeadOptions(), slice(None), contrasts), image.grid


@pytest.mark.parametrize(
    ("name", "reference", "crop"),
    [
        ("odf/brain_b2000/dwi", "mask", np.s_[:]),
        ("odf/brain_b2000/dwi", "mask", np.s_[:, :, 30:31]),
        ("odf/toshiba_oblique/ortho", "ortho_mask", np.s_[:]),
        ("odf/toshiba_oblique/ortho", "ortho_mask", np.s_[:, :, 22:23]),
        ("odf/toshiba_oblique/oblique", "oblique_mask", np.s_[:]),
        ("relax/brain_mese56/mese", "mask", np.s_[:]),
    ],
)
def test_measured_heads_give_the_brain_that_came_with_them(scans, name, reference, crop):
    path = scans / f"{name}.nii.gz"
    mask, grid = chosen(path, crop)
    assert mask.origin == "brain"
    assert dice(mask.voxels, io.read_mask(path.with_name(f"{reference}.nii.gz"), grid)[crop]) > 0.96


def test_the_pons_is_kept_where_a_measured_coil_leaves_it_dark(scans):
    mask, grid = chosen(scans / "odf/brain_b2500/dwi.nii.gz")
    assert mask.voxels[33:40, 30:36, 2:9].mean() > 0.95
    assert 1370 < mask.voxels.sum() * grid.voxel_size_mm.prod() / 1000 < 1450


@pytest.mark.parametrize(
    "name",
    [
        "relax/cord_mese32/mese",
        "relax/t2_spheres/site1",
        "relax/t2_spheres/site5",
        "odf/fibercup/acq-1_b-1500",
        "odf/mrtrix_msmt/dwi",
    ],
)
def test_a_measured_cord_phantom_or_crop_keeps_its_foreground(scans, name):
    assert chosen(scans / f"{name}.nii.gz")[0].origin == "foreground"
