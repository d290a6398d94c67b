"""How many rows each kind of work takes at once, on a CPU and on an accelerator.

A CPU is fastest on blocks that stay in its cache. A GPU or TPU needs thousands of rows to be busy,
so its blocks are bounded by memory instead. Those bounds are estimates, which keep a block's work
arrays within about a gigabyte; none has been timed on an accelerator.
"""

from typing import NamedTuple

from jmr.numerics.compute import devices


class BlockSize(NamedTuple):
    """Both are powers of two."""

    cpu: int
    accelerator: int

    def rows(self, count: int) -> int:
        """The block for `count` rows in all. Blocks are padded, so few rows get a smaller one."""
        if devices.platform() == "cpu":
            return self.cpu
        per_device = -(-count // len(devices.usable_devices()))
        power_of_two = 1 << max(per_device - 1, 0).bit_length()
        return min(max(power_of_two, self.cpu), self.accelerator)


VECTORS = BlockSize(1024, 65536)  # a row's work arrays are a few vectors: the usual case
SPHERE_SAMPLES = BlockSize(2048, 65536)
SPHERE_PEAKS = BlockSize(512, 32768)
TRACKS = BlockSize(256, 16384)
TRACK_SEEDS = BlockSize(16384, 65536)  # between two reports of progress
ECHO_TRAINS = BlockSize(512, 32768)
PHASE_GRAPHS = BlockSize(32, 8192)
CURVES = BlockSize(512, 8192)  # each meets thousands of atoms
MATCHES = BlockSize(128, 2048)  # each meets tens of thousands of atoms
SMALL_SYSTEMS = BlockSize(32, 4096)  # each row has matrices of its own
VOXEL_WISE_FITS = BlockSize(1024, 16384)
MIXTURE_CALL = BlockSize(4096, 32768)
MIXTURE_STEP = BlockSize(256, 32768)  # within one such call
KSPACE_VALUES = BlockSize(2**18, 2**22)  # each is spread over a kernel of 16 points
SLICE_VALUES = BlockSize(2**20, 2**26)  # of a slice's frames, which several fits read in turn
NNLS_TARGETS = BlockSize(2048, 32768)
NNLS_LANES = BlockSize(64, 4096)

CACHED_ROWS = 4096
"""Of a tall array, within a compiled step on a CPU. An accelerator takes the whole array."""

# NumPy's work stays on the host, whatever the device.
HOST_VECTORS = 4096
HOST_RESIDUALS = 2048
HOST_NEIGHBOURHOODS = 512
