"""Files are written here through the ismrmrd package, and their samples by a plain Fourier sum."""

import sys
from dataclasses import replace

import h5py
import ismrmrd
import numpy as np
import pytest
from ismrmrd import xsd
from scipy.spatial.transform import Rotation

from jmr import io
from jmr.errors import InputError, JmrWarning
from jmr.io import limits
from jmr.io.files import recording_inputs
from jmr.io.kspace.cfl import write_cfl

MATRIX, SIZE_MM = (40, 40, 1), (200, 200, 5)
AXES = Rotation.from_euler("xyz", (20, -35, 50), degrees=True).as_matrix()
CENTRE_MM = np.array([12.0, -30, 7])
SAMPLES = 24


def arm(number):
    radius = np.linspace(0, 0.5, SAMPLES)
    angle = 8 * np.pi * radius + number * np.pi / 2
    return np.c_[radius * np.cos(angle), radius * np.sin(angle)]


def readout(points=None, *, data=None, flag=None, idx=None, **head):
    data = np.ones((2, SAMPLES)) if data is None else data
    points = None if points is None else np.float32(points)
    acquisition = ismrmrd.Acquisition.from_array(np.complex64(data), points)
    placed = dict(zip(("read_dir", "phase_dir", "slice_dir"), AXES.T, strict=True))
    for name, value in {"position": CENTRE_MM, "sample_time_us": 2, **placed, **head}.items():
        setattr(acquisition, name, tuple(value) if np.ndim(value) else value)
    for name, value in (idx or {}).items():
        setattr(acquisition.idx, name, value)
    if flag is not None:
        acquisition.set_flag(flag)
    return acquisition


def spiral(change=lambda points: points, frames=range(4), counter="repetition", **head):
    return [readout(change(arm(n)), idx={counter: n}, **head) for n in frames]


def space(matrix, size_mm):
    return xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(**dict(zip("xyz", matrix, strict=True))),
        fieldOfView_mm=xsd.fieldOfViewMm(**dict(zip("xyz", size_mm, strict=True))),
    )


@pytest.fixture
def write(tmp_path):
    def write(readouts, recon=(MATRIX, SIZE_MM), encoded=None, kind="spiral", **limits):
        encoding = xsd.encodingType(
            encodedSpace=space(*(encoded or recon)),
            reconSpace=space(*recon),
            encodingLimits=xsd.encodingLimitsType(
                **{name: xsd.limitType(**values) for name, values in limits.items()}
            ),
            trajectory=xsd.trajectoryType(kind),
        )
        conditions = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=1)
        header = xsd.ismrmrdHeader(experimentalConditions=conditions, encoding=[encoding])
        with ismrmrd.Dataset(tmp_path / "scan.h5", mode="w") as file:
            file.write_xml_header(xsd.ToXML(header))
            for acquisition in readouts:
                file.append_acquisition(acquisition)
        return tmp_path / "scan.h5"

    return write


def point_signal(k_per_mm, offset_mm):
    """Of a point this far from the centre, along the directions of reading, phase and slice."""
    return np.exp(-2j * np.pi * k_per_mm @ offset_mm)[None]


def assert_point_is_at(scan, offset_mm):
    """The scan's own convention must explain its samples by a point at the right place in RAS."""
    ras_mm = (CENTRE_MM + AXES @ offset_mm) * (-1, -1, 1)
    voxel = np.linalg.solve(scan.grid.affine, [*ras_mm, 1])[:3] - np.array(scan.grid.shape) // 2
    cycles = (
        scan.trajectory @ voxel[:2] + scan.partition[:, None] * voxel[2] / scan.encoded_shape[2]
    )
    np.testing.assert_allclose(scan.samples[:, 0], np.exp(-2j * np.pi * cycles), atol=1e-3)


def test_an_oblique_spiral_with_noise_navigators_and_discarded_samples(write):
    offset_mm, readouts = np.array([35.0, -20]), []
    for n in range(8):
        data = np.pad(point_signal(arm(n) / 5, offset_mm) * [[1], [2j]], ((0, 0), (2, 1)))
        points = np.pad(np.c_[arm(n), np.linspace(0, 1, SAMPLES)], ((2, 1), (0, 0)))
        idx = {"repetition": n // 2, "average": n % 2}
        readouts.append(readout(points, data=data, idx=idx, discard_pre=2, discard_post=1))
    for name in ("NAVIGATION_DATA", "PHASECORR_DATA", "DUMMYSCAN_DATA", "PARALLEL_CALIBRATION"):
        readouts.insert(3, readout(flag=getattr(ismrmrd, f"ACQ_IS_{name}")))
    for dwell_us in (2, 8):
        noise = readout(flag=ismrmrd.ACQ_IS_NOISE_MEASUREMENT, sample_time_us=dwell_us)
        readouts.insert(0, noise)
    with recording_inputs() as opened:
        scan = io.read_kspace(path := write(readouts))
    assert opened == [path]
    assert_point_is_at(scan, [*offset_mm, 0])
    np.testing.assert_allclose(scan.samples[:, 1], 2j * scan.samples[:, 0])
    np.testing.assert_allclose(scan.noise, [[2] * SAMPLES + [1] * SAMPLES] * 2)
    assert scan.frame.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    assert (scan.grid.shape, scan.encoded_shape, scan.is_stack) == (MATRIX, MATRIX, False)
    assert (scan.samples.dtype, scan.trajectory.dtype) == (np.complex64, np.float32)


@pytest.mark.parametrize(
    ("recon", "shape", "encoded_shape"),
    [
        ((12, 5, 2), (12, 5, 2), (24, 6, 4)),
        ((24, 10, 4), (24, 10, 4), (48, 12, 8)),  # interpolated
        ((6, 5, 1), (12, 5, 2), (24, 6, 4)),  # coarser than the scan
    ],
)
def test_an_oversampled_cartesian_stack(write, recon, shape, encoded_shape):
    offset_mm, encoded_mm, readouts = np.array([10.0, -20, -3]), (240, 60, 12), []
    for line, partition in np.ndindex(5, 3):
        steps = np.c_[np.arange(20) - 8, np.full(20, line - 2), np.full(20, partition - 1)]
        idx = {"kspace_encode_step_1": line, "kspace_encode_step_2": partition}
        data = point_signal(steps / encoded_mm, offset_mm)
        readouts.append(readout(data=data, idx=idx, center_sample=8, discard_pre=1))
    centres = {"kspace_encoding_step_1": {"center": 2}, "kspace_encoding_step_2": {"center": 1}}
    path = write(readouts, (recon, (120, 50, 6)), ((24, 6, 4), encoded_mm), "cartesian", **centres)
    scan = io.read_kspace(path)
    assert_point_is_at(scan, offset_mm)
    assert (scan.grid.shape, scan.encoded_shape, scan.is_stack) == (shape, encoded_shape, True)


@pytest.mark.parametrize(
    ("third", "counter"),
    [
        (lambda step: step / 4, lambda step: step + 2),
        (lambda step: step * 50, lambda step: 0),
        (lambda step: step, lambda step: 1 - step),
        (lambda step: step, lambda step: step % 4),
        (lambda step: np.linspace(0, 1, SAMPLES), lambda step: step + 2),
    ],
)
def test_a_stacks_third_column_is_kz_or_weights(write, third, counter):
    readouts = [
        readout(
            np.c_[arm(0), np.broadcast_to(third(step), SAMPLES)],
            idx={"kspace_encode_step_2": counter(step)},
        )
        for step in (0, -2, 1, -1)
    ]
    scan = io.read_kspace(write(readouts, ((40, 40, 4), (200, 200, 20))))
    assert scan.partition.tolist() == [0, -2, 1, -1]


def slices_at(*heights_mm):
    return [
        readout(arm(0), idx={"slice": n}, position=CENTRE_MM + height_mm * AXES[:, 2])
        for n, height_mm in enumerate(heights_mm)
    ]


def test_slices_are_sorted_by_position(write):
    scan = io.read_kspace(write(slices_at(6, 12, 0)))
    assert scan.slice.tolist() == [1, 2, 0]
    assert scan.encoded_shape == scan.grid.shape == (40, 40, 3)
    top_mm = (CENTRE_MM + 12 * AXES[:, 2]) * (-1, -1, 1)
    np.testing.assert_allclose((scan.grid.affine @ [20, 20, 2, 1])[:3], top_mm, atol=1e-4)


@pytest.mark.parametrize("counter", ["contrast", "phase", "set"])
def test_another_counter_may_count_the_frames(write, counter):
    assert io.read_kspace(write(spiral(counter=counter))).frame.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("factor", "unit"),
    [(2 * np.pi, "±π"), (40, "±N/2"), (200, "1/m"), (400 * np.pi, "rad/m"), (0.2, "1/mm")],
)
def test_other_units_are_converted(write, factor, unit):
    with pytest.warns(JmrWarning, match=unit):
        scan = io.read_kspace(write(spiral(lambda points: factor * points)))
    np.testing.assert_allclose(scan.trajectory[1], arm(1), atol=1e-6)


def test_corners_beyond_the_edge_are_kept(write):
    scan = io.read_kspace(write(spiral(lambda points: 1.4 * points)))
    np.testing.assert_allclose(scan.trajectory[1], 1.4 * arm(1), atol=1e-6)


def test_what_is_assumed_is_said(write):
    nowhere = dict.fromkeys(("read_dir", "phase_dir", "slice_dir"), np.zeros(3))
    with pytest.warns(JmrWarning, match="not the scan's position"):
        grid = io.read_kspace(write(spiral(**nowhere))).grid
    assert not grid.placed and grid.voxel_size_mm.tolist() == [5, 5, 5]
    with pytest.warns(JmrWarning, match="counts from 1"):
        assert io.read_kspace(write(spiral(frames=(1, 2)))).frame.tolist() == [0, 1]
    with pytest.warns(JmrWarning, match="cut short"):
        io.read_kspace(write(spiral(), repetition={"maximum": 9}))
    with pytest.warns(JmrWarning, match="encoded matrix"):
        scan = io.read_kspace(write(spiral(), encoded=((SAMPLES, 4, 1), SIZE_MM)))
    np.testing.assert_allclose(scan.trajectory[1], arm(1), atol=1e-6)


def test_a_field_of_view_in_metres_needs_the_flag(write):
    path = write(spiral(), (MATRIX, (0.2, 0.2, 0.005)))
    with pytest.raises(InputError, match="--field-of-view"):
        io.read_kspace(path)
    grid = io.read_kspace(path, field_of_view_mm=(200, 200, 3)).grid
    np.testing.assert_allclose(grid.voxel_size_mm, [5, 5, 3])


def test_a_trajectory_is_given_only_to_a_file_without_one(write, tmp_path):
    given = tmp_path / "arms.cfl"
    write_cfl(given, 40 * np.pad([arm(0), arm(1)], ((0, 0), (0, 0), (0, 1))).T)
    lines = [{"repetition": n, "kspace_encode_step_1": line} for n, line in enumerate((1, 0, 1))]
    scan = io.read_kspace(write([readout(idx=idx) for idx in lines]), trajectory=given)
    np.testing.assert_allclose(scan.trajectory, [arm(1), arm(0), arm(1)], atol=1e-6)
    with pytest.raises(InputError, match="one arm for each readout"):
        io.read_kspace(write(spiral(lambda points: None)), trajectory=given)
    with pytest.raises(InputError, match="Leave out --trajectory"):
        io.read_kspace(write(spiral()), trajectory=given)
    with pytest.raises(InputError, match="Leave out --matrix"):
        io.read_kspace(write(spiral()), matrix=(40, 40))


SLAB = {"recon": ((40, 40, 8), (200, 200, 40))}
FAULTS = {
    "no readout for frame 2": lambda: (spiral(frames=(0, 1, 3)), {}),
    "no readout for frame 0": lambda: (spiral(frames=(2, 3)), {}),
    "frame 1 in slice 1": lambda: (spiral() + slices_at(0, 5), {}),
    "both 'repetition' and 'contrast'": lambda: (spiral() + spiral(counter="contrast"), {}),
    "NaN or infinity in the samples": lambda: (spiral(data=np.full((2, SAMPLES), np.nan)), {}),
    "NaN or infinity in the trajectory": lambda: (spiral(lambda k: k * np.nan), {}),
    "holds no trajectory": lambda: (spiral(lambda k: None), {}),
    "counts no lines": lambda: (spiral(lambda k: None, center_sample=12), {"kind": "cartesian"}),
    "truly 3-D": lambda: (spiral(lambda k: k[:, [0, 1, 0]]), {}),
    "is truly 3-D": lambda: (spiral(lambda k: np.c_[k, abs(k[:, 0])]), SLAB),
    "announces 8 partitions": lambda: (spiral(), SLAB),
    "several partitions": lambda: (spiral(counter="kspace_encode_step_2"), {}),
    "no known unit": lambda: (spiral(lambda k: 17 * k), {}),
    "could be in": lambda: (spiral(lambda k: 40 * k), {"recon": (MATRIX, (970, 970, 5))}),
    "centre of k-space at 0": lambda: (spiral(lambda k: k + 0.5), {}),
    "different numbers of samples": lambda: (spiral() + spiral(discard_pre=1), {}),
    "no readouts of imaging": lambda: (spiral(flag=ismrmrd.ACQ_IS_NOISE_MEASUREMENT), {}),
    "not evenly spaced": lambda: (slices_at(0, 5, 15), {}),
    "different positions": lambda: (spiral() + spiral(position=np.zeros(3)), {}),
    "different directions": lambda: (spiral() + spiral(read_dir=-AXES[:, 0]), {}),
    "not perpendicular": lambda: (spiral(read_dir=AXES[:, 1]), {}),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_faults_are_named(write, cause):
    readouts, header = FAULTS[cause]()
    with pytest.raises(InputError, match=cause) as refusal:
        io.read_kspace(write(readouts, **header))
    assert "scan.h5" in str(refusal.value)


def test_files_that_cannot_be_read(write, monkeypatch):
    path = write(spiral())
    with monkeypatch.context() as patch:
        patch.setattr(limits, "available_bytes", lambda: 1000)
        with pytest.raises(InputError, match="GB of memory"):
            io.read_kspace(path)
        patch.setitem(sys.modules, "ismrmrd", None)
        with pytest.raises(InputError, match=r"clone, run: python -m pip install '\.\[kspace\]'"):
            io.read_kspace(path)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(InputError, match="damaged"):
        io.read_kspace(path)
    with h5py.File(path, "w") as file:
        file["kspace"] = np.ones(3)
    with pytest.raises(InputError, match=r"no ISMRMRD scan.*only kspace"):
        io.read_kspace(path)


@pytest.mark.parametrize("is_stack", [False, True])
def test_a_written_scan_is_read_back_by_jmr_and_by_the_ismrmrd_package(tmp_path, is_stack):
    random = np.random.default_rng(0).normal(size=(7, 2, SAMPLES, 2)) @ [1, 1j]
    affine = np.block([[AXES * (2, 3, -4), CENTRE_MM[:, None]], [np.eye(4)[3]]])
    frame, depth = np.divmod(np.arange(6), 3)
    scan = io.KspaceScan(
        path=tmp_path / "scan.mrd",
        samples=np.complex64(random[:6]),
        trajectory=np.float32([arm(n) for n in range(6)]),
        frame=frame,
        partition=(depth - 2) * is_stack,
        slice=depth * (not is_stack),
        is_stack=is_stack,
        noise=np.complex64(random[6]) if is_stack else None,
        grid=io.Grid((9, 8, 3), affine),
        encoded_shape=(12, 8, 3 + is_stack),
    )
    io.write_ismrmrd(scan.path, scan)
    again = io.read_kspace(scan.path)
    np.testing.assert_allclose(again.grid.affine, affine, atol=1e-5)
    np.testing.assert_equal(vars(replace(again, grid=scan.grid)), vars(scan))
    with ismrmrd.Dataset(scan.path, mode="r") as file:
        header = xsd.CreateFromDocument(file.read_xml_header())
        last = file.read_acquisition(file.number_of_acquisitions() - 1)
    assert header.encoding[0].reconSpace.fieldOfView_mm.x == pytest.approx(18)
    np.testing.assert_equal((last.data, last.traj), (scan.samples[5], scan.trajectory[5]))
