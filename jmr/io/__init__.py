"""Files in and out. Readers check what they read, and convert to jmr's units and to world axes."""

from typing import TYPE_CHECKING

from jmr.lazy import lazy_names

if TYPE_CHECKING:
    from jmr.io.acquisition.echoes import EchoSeries, read_echo_series
    from jmr.io.acquisition.frames import FrameSeries, read_frame_series
    from jmr.io.acquisition.gradients import GradientTable, read_gradients
    from jmr.io.acquisition.physio import CardiacTrace, read_cardiac_trace
    from jmr.io.acquisition.responses import read_response
    from jmr.io.acquisition.sequences import read_sequence
    from jmr.io.acquisition.series import read_series
    from jmr.io.acquisition.timing import (
        SliceTiming,
        read_frame_time_s,
        read_slice_timing,
        slice_times_s,
    )
    from jmr.io.images.grid import Grid
    from jmr.io.images.tracks import write_tracks
    from jmr.io.images.volumes import (
        Image,
        read_image,
        read_labels,
        read_map,
        read_mask,
        upright,
        write_image,
    )
    from jmr.io.kspace.basis import read_basis
    from jmr.io.kspace.mrd.writer import write_ismrmrd
    from jmr.io.kspace.reader import is_kspace, read_kspace
    from jmr.io.kspace.scan import KspaceScan
    from jmr.io.pulseq.reader import read_pulseq
    from jmr.io.pulseq.text import read_pulseq_field_of_view_mm
    from jmr.io.storage.dictionaries import read_dictionary, write_dictionary
else:
    __getattr__, __dir__ = lazy_names(__name__)

__all__ = [
    "CardiacTrace",
    "EchoSeries",
    "FrameSeries",
    "GradientTable",
    "Grid",
    "Image",
    "KspaceScan",
    "SliceTiming",
    "is_kspace",
    "read_basis",
    "read_cardiac_trace",
    "read_dictionary",
    "read_echo_series",
    "read_frame_series",
    "read_frame_time_s",
    "read_gradients",
    "read_image",
    "read_kspace",
    "read_labels",
    "read_map",
    "read_mask",
    "read_pulseq",
    "read_pulseq_field_of_view_mm",
    "read_response",
    "read_sequence",
    "read_series",
    "read_slice_timing",
    "slice_times_s",
    "upright",
    "write_dictionary",
    "write_image",
    "write_ismrmrd",
    "write_tracks",
]
