import gc
import json
import os
import shutil
from pathlib import Path

import beartype
import hypothesis
import jax
import jaxtyping
import pytest
from matplotlib.figure import Figure

from jmr.cli.process import reuse_freed_memory


def keep_to_own_cores(worker, workers):
    """Test processes that share their cores spend a third of the time on each other's threads."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(cores)[worker::workers] or cores)
    os.sched_getaffinity = lambda process: cores  # jmr still starts a thread for every core


if (name := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    keep_to_own_cores(int(name.removeprefix("gw")), int(os.environ["PYTEST_XDIST_WORKER_COUNT"]))
reuse_freed_memory()
# Compiling takes most of the tests' time, and these halve that. XLA aborts on a flag that it does
# not know, so they are given only to the version that is known to have them.
if jax.__version__.startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1 "
        "--xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1",
    )
# While testing, the numerical code's annotations are checked on every call, shapes included.
typechecked = beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))
jaxtyping.install_import_hook(
    [f"jmr.{package}" for package in ("numerics", "relax", "odf", "pulse", "perfusion")],
    "tests.conftest.typechecked",
)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)  # only profilers read them
hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=30
)
hypothesis.settings.load_profile("seeded")
# Tracing makes many objects that live on, and Python would sweep them again and again.
gc.set_threshold(500_000, 10, 10)
os.environ.setdefault("JMR_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "jmr"))


@pytest.fixture(scope="session", autouse=True)
def _compilation_cache():
    from jmr.cli.runtime import on_device

    with on_device(None):
        pass


@pytest.fixture(scope="session", autouse=True)
def _real_savefig():
    """Rendering a report's figures takes longer than a small fit, so by default it is skipped."""
    savefig = Figure.savefig
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "savefig", lambda *arguments, **keywords: None)
        yield savefig


@pytest.fixture
def drawing(_real_savefig, monkeypatch):
    """Figures are rendered in this test."""
    monkeypatch.setattr(Figure, "savefig", _real_savefig)


@pytest.fixture(scope="session")
def scans():
    """The folder of real scans."""
    if not os.environ.get("JMR_TEST_DATA"):
        pytest.skip("JMR_TEST_DATA does not name a folder of real scans")
    return Path(os.environ["JMR_TEST_DATA"])


@pytest.fixture(scope="session")
def mrtrix():
    if shutil.which("sh2peaks") is None:
        pytest.skip("MRtrix3 is not installed")


@pytest.fixture
def quick_compilation():
    """For tiny problems, which take far longer to compile than to run."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def phantom_folder(tmp_path_factory):
    """`phantom_folder(name)` is the result of `jmr phantom NAME`. Copy it before changing it."""
    from jmr.cli import main

    root = tmp_path_factory.mktemp("phantoms")

    def folder(name):
        if not (root / name).exists():
            assert main(["phantom", name, "-o", str(root / name), "--quiet"]) == 0
        return root / name

    return folder


@pytest.fixture
def run(tmp_path):
    """`run(*words)` runs a command that must succeed, and returns its result."""
    from jmr.cli import main

    def run(*words, output="result"):
        assert main([*map(str, words), "-o", str(tmp_path / output), "--quiet"]) == 0
        return Result(tmp_path / output)

    return run


@pytest.fixture
def refusal(tmp_path, capsys):
    """`refusal(*words)` runs a command that must refuse and leave nothing; returns its message."""
    from jmr.cli import main

    def refusal(*words):
        before = set(tmp_path.rglob("*"))
        capsys.readouterr()
        assert main([*map(str, words), "-o", str(tmp_path / "new" / "refused"), "--quiet"]) == 2
        assert set(tmp_path.rglob("*")) == before
        (message,) = capsys.readouterr().err.splitlines()
        return message

    return refusal


class Result:
    """A result folder. `result["name"]` is a map, read without jmr."""

    def __init__(self, folder):
        self.folder = folder
        self.record = json.loads((folder / "run.json").read_text())

    def __getitem__(self, name):
        import nibabel

        return nibabel.load(self.folder / f"{name}.nii.gz").get_fdata()


def pytest_runtest_teardown(item, nextitem):
    """Compiled programs pile up to gigabytes. Few serve two folders, and those are on disk."""
    if nextitem is not None and nextitem.path.parent != item.path.parent:
        jax.clear_caches()
        gc.collect()


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if "scans" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
    # The longest tests go first, so that no process is left to finish them alone.
    items.sort(key=lambda item: item.path.name != "test_devices.py")
