import gzip
import hashlib

import nibabel
import numpy as np
import pytest

from jmr import InputError, io
from jmr.io import ahead

VALUES = np.random.default_rng(0).random((6, 5, 4, 3), np.float32)


@pytest.fixture
def path(tmp_path):
    io.write_image(tmp_path / "scan.nii.gz", VALUES, io.Grid(VALUES.shape[:3], np.eye(4)))
    return tmp_path / "scan.nii.gz"


def test_the_reader_takes_over_what_was_unpacked(path):
    with ahead.reading_ahead([path, path.with_name("absent.nii.gz")]):
        assert ahead.take_unpacked(path) == gzip.decompress(path.read_bytes())
        assert ahead.sha256(path) == hashlib.sha256(path.read_bytes()).hexdigest()
    with ahead.reading_ahead([path]):
        np.testing.assert_array_equal(io.read_image(path).data, VALUES)
        assert ahead.take_unpacked(path) is None


def test_a_file_of_several_gzip_members_is_read_whole(path):
    content = gzip.decompress(path.read_bytes())
    path.write_bytes(gzip.compress(content[:800]) + gzip.compress(content[800:]))
    with ahead.reading_ahead([path]):
        np.testing.assert_array_equal(io.read_image(path).data, VALUES)


def test_a_wrong_checksum_is_still_refused(path):
    packed = bytearray(path.read_bytes())
    packed[-6] ^= 1
    path.write_bytes(packed)
    with ahead.reading_ahead([path]), pytest.raises(InputError):
        io.read_image(path)


def test_a_large_scan_is_left_to_its_reader(path, monkeypatch):
    path.write_bytes(gzip.compress(bytes(2000)))
    monkeypatch.setattr(ahead, "_MOST_BYTES", 1000)
    with ahead.reading_ahead([path]):
        assert ahead.take_unpacked(path) is None


@pytest.mark.parametrize(("stored", "slope"), [(">i2", 0.5), ("<f4", 1.0), ("<f4", 2.0)])
def test_what_was_unpacked_gives_nibabels_values_in_an_array_of_its_own(tmp_path, stored, slope):
    header = nibabel.Nifti1Header(endianness=stored[0])
    header.set_data_dtype(stored)
    nifti = nibabel.Nifti1Image(
        np.arange(120).reshape(2, 3, 4, 5).astype(stored), np.eye(4), header
    )
    nifti.header.set_slope_inter(slope, 3 * (slope - 1))
    nifti.to_filename(path := tmp_path / "scaled.nii.gz")
    with ahead.reading_ahead([path]):
        data = io.read_image(path).data
    np.testing.assert_array_equal(data, nibabel.load(path).get_fdata())
    assert data[1, 2, 3, 4] == 119 * slope + 3 * (slope - 1) and data.flags.writeable


def test_a_sound_archive_of_a_truncated_image_is_refused(path):
    path.write_bytes(gzip.compress(gzip.decompress(path.read_bytes())[:-4]))
    with ahead.reading_ahead([path]), pytest.raises(InputError):
        io.read_image(path)
