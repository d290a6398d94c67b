from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from jmr import InputError
from jmr.cohort.protocols import group_by_protocol, protocol_of
from jmr.cohort.scans import Scan
from jmr.commands.odf.options import OdfOptions


def written(folder, prefix, b_values, size_mm=2.0):
    path = folder / f"{prefix}_dwi.nii"
    nib.save(nib.Nifti1Image(np.ones((2, 2, 2, 1), "f4"), np.diag([*3 * [size_mm], 1])), path)
    np.savetxt(path.with_suffix(".bval"), [b_values])
    return Scan((path,), Path(), prefix, "dwi")


def grouped(scans, shared):
    groups = group_by_protocol({scan: protocol_of(scan, OdfOptions()) for scan in scans}, shared)
    return {name: [scan.prefix for scan in members] for name, members in groups.items()}


def test_jitter_and_dropped_volumes_share_a_protocol_but_shells_voxels_and_acq_do_not(tmp_path):
    scans = [
        written(tmp_path, "sub-1", [0, *30 * [1020]], 1.25),
        written(tmp_path, "sub-2", [5, *27 * [1030]], 1.2499),
        written(tmp_path, "sub-3", [0, 1020, 2000], 1.25),
        written(tmp_path, "sub-4", [0, 1200], 1.25),
        written(tmp_path, "sub-5", [0, 1020], 2.0),
        written(tmp_path, "sub-6_acq-b", [0, 1020], 1.25),
    ]
    first, *others = grouped(scans, tmp_path / "shared").values()
    assert first == ["sub-1", "sub-2"]
    assert len(others) == 4


def test_a_subject_that_is_added_alone_joins_the_stored_protocol(tmp_path):
    shared = tmp_path / "shared"
    (name,) = grouped([written(tmp_path, "sub-2_acq-a", [0, 990, 2490], 1.875)], shared)
    (shared / name).mkdir(parents=True)
    added = written(tmp_path, "sub-1_acq-a", [0, 1010, 2520], 1.87)
    assert grouped([added], shared) == {name: ["sub-1_acq-a"]}


def test_the_table_is_the_one_that_the_fit_will_read(tmp_path):
    scan = written(tmp_path, "sub-1", [0, 0, 0])
    assert protocol_of(scan, OdfOptions()) is None
    (tmp_path / "sub-1_dwi.b").write_text("0 0 0 0\n1 0 0 3000\n0 1 0 3000\n")
    assert protocol_of(scan, OdfOptions()).shells == (3000,)


def test_a_faulty_table_does_not_pass_for_an_unweighted_scan(tmp_path):
    with pytest.raises(InputError, match="negative"):
        protocol_of(written(tmp_path, "sub-1", [0, -1000]), OdfOptions())
