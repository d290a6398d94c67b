import json

import jax
import pytest

from experiments.__main__ import main
from experiments.benchmarks import devices
from experiments.benchmarks.harness import Bench

QUICK = ["benchmark", "devices.bolus", "--quick"]


def test_the_cpu_agrees_with_itself(tmp_path):
    assert main([*QUICK, "--device", "cpu", "-o", str(tmp_path / "rows.json")]) == 0
    difference, speed = json.loads((tmp_path / "rows.json").read_text())
    assert difference["value"] == 0 and "on cpu" in speed["detail"]


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")
def test_a_missing_accelerator_is_named(capsys):
    assert main(QUICK) == 0
    assert "JAX finds no GPU or TPU" in capsys.readouterr().out
    assert main([*QUICK, "--device", "gpu"]) == 2
    assert "JAX finds no GPU here" in capsys.readouterr().err


@pytest.mark.parametrize("second", [1.1, jax.errors.JaxRuntimeError("out of memory")])
def test_another_result_or_a_failure_on_the_device_misses_the_target(second, tmp_path):
    results = iter([1.0, 1.0, second, second])

    def fit():
        if isinstance(result := next(results), Exception):
            raise result
        return result

    first, *_ = devices._compared(Bench(tmp_path, True, device="cpu"), "a fit", fit)
    assert "MISSED" in first.verdict
