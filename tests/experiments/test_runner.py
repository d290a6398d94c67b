import json

import pytest

from experiments.__main__ import main
from experiments.configs import ROOT, find_configs, load_experiment

SELF_CONTAINED = [p for p in find_configs(["all"]) if not load_experiment(p, True, {}).missing_data]
SMALL = str(ROOT / "hardi" / "penalties.toml")


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.parametrize("config", SELF_CONTAINED, ids=lambda p: f"{p.parent.name}/{p.stem}")
def test_every_quick_config_gives_figures_or_numbers(config, tmp_path):
    assert main(["run", str(config), "--quick", "-o", str(tmp_path)]) == 0
    folder = tmp_path / config.parent.name / config.stem
    assert json.loads((folder / "numbers.json").read_text()) or list(folder.glob("*.png"))
    assert f"{config.parent.name}/{config.stem}" in (tmp_path / "index.html").read_text()


def test_the_seed_alone_decides_the_bytes_and_finished_work_is_kept(tmp_path, capsys):
    for name, seed in (("a", "3"), ("b", "3"), ("c", "4"), ("a", "3")):
        assert main(["run", SMALL, "--quick", "--seed", seed, "-o", str(tmp_path / name)]) == 0
    assert capsys.readouterr().out.count("up to date") == 1
    assert contents(tmp_path / "a") == contents(tmp_path / "b")
    numbers = [(tmp_path / name / "hardi/penalties/numbers.json").read_text() for name in "ac"]
    assert numbers[0] != numbers[1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('recipe = "os.path.join"', "not a paper.module.function"),
        ('recipe = "hardi.penalties.compare"\nsead = 1', "unknown key 'sead'"),
        ('recipe = "hardi.penalties.compare"\nparameters.sise = 1', "does not take its parameters"),
    ],
)
def test_faulty_configs_are_refused(tmp_path, capsys, text, cause):
    (tmp_path / "config.toml").write_text(text)
    assert main(["run", str(tmp_path / "config.toml"), "-o", str(tmp_path / "out")]) == 2
    assert cause in capsys.readouterr().err
