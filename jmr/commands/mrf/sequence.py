"""How the scan was played: a dictionary, or a sequence file and the flags that complete it."""

from pathlib import Path
from typing import Any

from jmr import io, relax
from jmr.commands.mrf.options import MrfOptions
from jmr.errors import InputError, warn
from jmr.io.acquisition.sequences import read_inversion_time_ms
from jmr.scan import Check
from jmr.settings.base import option_name

_OF_A_TABLE = ("inversion_time_ms", "spoiling", "spoiler_area")
_OF_ANY_SEQUENCE = ("inversion_efficiency", "time_bandwidth", "diffusivity", "periodic")


def read_model(scan: Path, options: MrfOptions) -> relax.FingerprintTrain | relax.Dictionary:
    if options.dictionary is not None:
        if flags := given_flags(options, ("sequence", *_OF_A_TABLE, *_OF_ANY_SEQUENCE)):
            raise InputError(
                f"A --dictionary already holds its sequence and inversion. Leave out {flags}."
            )
        return relax.Dictionary(**io.read_dictionary(options.dictionary))
    if options.sequence is None:
        raise InputError(f"Say how {scan} was acquired, with --sequence or --dictionary.")
    if not is_pulseq(options.sequence):
        fields = _table_fields(options.sequence, scan, options)
    elif flags := given_flags(options, _OF_A_TABLE):
        raise InputError(f"{options.sequence} has its own timing and spoilers. Leave out {flags}.")
    else:
        fields = io.read_pulseq(options.sequence)
    if options.time_bandwidth is not None:
        fields |= {"time_bandwidth": options.time_bandwidth or None, "pulse_shape": None}
    train = relax.FingerprintTrain(
        **fields,
        inversion_efficiency=options.inversion_efficiency or 1.0,
        diffusivity_mm2_s=options.diffusivity or 0.0,
        periodic=options.periodic,
    )
    if options.diffusivity and not train.spoiler_area_mt_ms_per_m:
        raise InputError("--diffusivity needs a spoiler. For a table, give --spoiler-area.")
    may_invert = train.inversion_time_ms is not None or train.preparations or train.balanced
    if options.inversion_efficiency is not None and not may_invert:
        raise InputError("--inversion-efficiency needs an inversion. Give --inversion-time.")
    if options.spoiler_area and options.diffusivity is None:
        warn("'spoiler-area' has no effect, since no 'diffusivity' is given.")
    return train


def _table_fields(table: Path, scan: Path, options: MrfOptions) -> dict[str, Any]:
    return io.read_sequence(table) | {
        "inversion_time_ms": read_inversion_time_ms(scan, options.inversion_time_ms),
        "balanced": options.spoiling == "balanced",
        "spoiler_area_mt_ms_per_m": options.spoiler_area or 0.0,
    }


def is_pulseq(sequence: Path) -> bool:
    return sequence.suffix.lower() == ".seq"


def given_flags(options: MrfOptions, names: tuple[str, ...]) -> str:
    """Those of the options that are not at their defaults, as a user would type them."""
    given = (name for name in names if getattr(options, name) != getattr(MrfOptions, name))
    return " and ".join(f"--{option_name(name)}" for name in given)


def profile_checks(is_2d: bool, options: MrfOptions) -> tuple[Check, ...]:
    """A dictionary or a Pulseq file brings its own profile, or its own lack of one."""
    if not is_2d or options.sequence is None or is_pulseq(options.sequence):
        return ()
    is_stated = options.time_bandwidth is not None
    finding = f"The scan is 2-D, and its slice profile is {'' if is_stated else 'not '}stated."
    advice = "T2 can read twice too high. Give the pulses' --time-bandwidth, or 0 for no profile."
    return (Check.of("slice_profile", is_stated, options.time_bandwidth, finding, advice),)
