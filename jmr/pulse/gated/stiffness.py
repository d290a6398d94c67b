"""The Moens-Korteweg relation v = √(E·h / (ρ·d)) between a pulse's speed and its vessel's wall."""

import numpy as np
from numpy.typing import ArrayLike

_BLOOD_KG_M3 = 1060.0


def moens_korteweg_speed_m_s(
    modulus_pa: ArrayLike,
    wall_mm: ArrayLike,
    diameter_mm: ArrayLike,
    density_kg_m3: float = _BLOOD_KG_M3,
) -> np.ndarray | np.floating:
    """The speed in a thin elastic tube, from Young's modulus and the thickness of its wall."""
    return np.sqrt(np.multiply(modulus_pa, wall_mm) / np.multiply(density_kg_m3, diameter_mm))


def moens_korteweg_modulus_pa(
    speed_m_s: ArrayLike,
    wall_mm: ArrayLike,
    diameter_mm: ArrayLike,
    density_kg_m3: float = _BLOOD_KG_M3,
) -> np.ndarray | np.floating:
    """Young's modulus of the wall that gives this speed."""
    return density_kg_m3 * np.square(speed_m_s) * np.divide(diameter_mm, wall_mm)
