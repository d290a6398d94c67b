import importlib

import pytest

import jmr


@pytest.mark.parametrize("name", ["io", "numerics", "odf", "perfusion", "plot", "relax", "scan"])
def test_a_package_lists_and_finds_its_public_names_and_no_others(name):
    package = importlib.import_module(f"jmr.{name}")
    assert set(package.__all__) <= set(dir(package))
    assert all(getattr(package, own) is not None for own in package.__all__)
    with pytest.raises(AttributeError, match="has no attribute 'absent'"):
        _ = package.absent


def test_a_module_is_found_through_its_package():
    assert jmr.odf.sphere is importlib.import_module("jmr.odf.sphere")
