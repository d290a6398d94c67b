import threading

import jax
import jax.numpy as jnp
import pytest

from jmr.numerics.compute.batching import core_count, map_threads, meanwhile


def test_work_goes_on_meanwhile_with_the_callers_precision():
    released = threading.Event()

    def work():
        assert released.wait(10)
        return jnp.result_type(float)

    with jax.enable_x64(True):
        pending = meanwhile(work)
    released.set()
    assert pending.result() == jnp.float64


def test_every_core_has_an_item_at_the_same_time():
    all_started = threading.Barrier(core_count(), timeout=10)
    arrivals = map_threads(lambda item: all_started.wait(), range(core_count()))
    assert sorted(arrivals) == list(range(core_count()))


def test_an_error_in_the_meantime_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        meanwhile(divmod, 1, 0).result()
