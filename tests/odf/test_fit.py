import numpy as np
import pytest

from jmr import InputError, odf

PHANTOM = odf.fibre_phantom(seed=11)


def fitted(response=None, **settings):
    return odf.fit_odf(
        PHANTOM.series,
        PHANTOM.b_values,
        PHANTOM.directions,
        odf.OdfSettings(**settings),
        mask=PHANTOM.mask,
        affine=PHANTOM.affine,
        response=response,
    )


def test_the_spatial_penalty_recovers_the_fibres_far_better_than_none():
    coherent, alone = (
        odf.angular_errors_deg(fit.peaks, PHANTOM.fibres).mean()
        for fit in (fitted(), fitted(penalty="l2"))
    )
    assert coherent < 3
    assert coherent < 0.6 * alone


def test_a_response_for_other_shells_is_refused():
    with pytest.raises(InputError, match=r"3 rows.*1500"):
        fitted(np.ones((3, 4)))
