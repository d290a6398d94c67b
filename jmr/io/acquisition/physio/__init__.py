"""Recordings of the pulse: those of BIDS, and the logs that scanners write."""

from jmr.io.acquisition.physio.bids import has_cardiac_column
from jmr.io.acquisition.physio.reader import read_cardiac_trace
from jmr.io.acquisition.physio.trace import CardiacTrace

__all__ = ["CardiacTrace", "has_cardiac_column", "read_cardiac_trace"]
