import gzip
import hashlib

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
