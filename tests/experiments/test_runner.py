import json

import pytest

from experiments.__main__ import main
from experiments.claims import Claim
from experiments.configs import PAPERS, ROOT, find_configs, load_experiment
from experiments.published import published_results

SELF_CONTAINED = [p for p in find_configs(["all"]) if not load_experiment(p, True, {}).missing_data]
PROJECTIONS = """recipe = "hardi.projections.truncation_error"
parameters = { orders = [4, 8], highest_frequency = 20 }
"""
SMALL = str(ROOT / "hardi" / "penalties.toml")


def contents(folder):
    files = [p for p in folder.rglob("*") if p.is_file() and p.name != "seconds.json"]
    return {p.relative_to(folder): p.read_bytes() for p in files}


def claims_in(folder, experiment=None):
    rows = json.loads((folder / "claims.json").read_text())
    return [row for row in rows if experiment in (None, row["experiment"])]


@pytest.mark.parametrize("config", SELF_CONTAINED, ids=lambda p: f"{p.parent.name}/{p.stem}")
@pytest.mark.slow
@pytest.mark.usefixtures("drawing")
def test_every_quick_config_gives_figures_or_numbers(config, tmp_path, capsys):
    assert main(["run", str(config), "--quick", "-o", str(tmp_path)]) == 0
    folder = tmp_path / config.parent.name / config.stem
    tables = json.loads((folder / "numbers.json").read_text())
    assert tables or list(folder.glob("*.png"))
    for claim in load_experiment(config, True, {}).claims:
        for criterion in (claim, *claim.evidence):
            criterion.values_in(tables)  # raises if the recipe lacks a column that it names
    if config.parent.name in PAPERS:
        assert "gives no unit" not in capsys.readouterr().out
    assert {row["outcome"] for row in claims_in(tmp_path)} == {"not run"}
    assert f"{config.parent.name}/{config.stem}" in (tmp_path / "index.html").read_text()


@pytest.mark.usefixtures("drawing")
@pytest.mark.slow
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
        (f'{PROJECTIONS}[[claims]]\npaper = "a"\ntable = "b"\ncolumn = "c"', "needs a number"),
        (f'{PROJECTIONS}[[claims]]\npapr = "a"', "a claim is faulty"),
        (f"{PROJECTIONS}seeds = 0", "'seeds' must be 1 or more"),
        (f"{PROJECTIONS}data.scan.file = 1", "takes a 'source' and a 'path'"),
    ],
)
def test_faulty_configs_are_refused(tmp_path, capsys, text, cause):
    (tmp_path / "config.toml").write_text(text)
    assert main(["run", str(tmp_path / "config.toml"), "-o", str(tmp_path / "out")]) == 2
    assert cause in capsys.readouterr().err


def test_the_gallery_opens_with_each_claims_outcome(tmp_path):
    claim = '[[claims]]\npaper = "P"\ntable = "errors"\nwhy_different = "Because."\n{}\n'
    criteria = (
        'column = "order"\nat_least = 4\nat_most = 8',
        'column = "order"\nat_most = 7',
        'column = "order"\nat_most = 7\nwhere = { order = [4, 6], "with Grad" = "no" }',
        'column = "order"\nat_most = 7\nwhere = { order = 6 }',
        'column = "ordre"\nat_most = 7',
    )
    config = tmp_path / "own.toml"
    config.write_text(PROJECTIONS + "".join(map(claim.format, criteria)))
    assert main(["run", str(config), "-o", str(tmp_path)]) == 0
    rows = claims_in(tmp_path, "hardi/own")
    assert [(row["outcome"], row["measured"]) for row in rows] == [
        ("reproduced", "4 to 8"),
        ("different", "4 to 8"),
        ("reproduced", "4"),
        ("not run", ""),
        ("not run", ""),
    ]
    assert [row["reason"] for row in rows[:2]] == ["", "Because."]
    assert "perfusion/isles2017" in claims_in(tmp_path, "piano/stroke_isles")[0]["reason"]
    page = (tmp_path / "index.html").read_text()
    assert page.index("Because.") < page.index("<h2>hardi/own")

    assert main(["run", str(config), "-o", str(tmp_path), "--set", "orders=[10]"]) == 0
    assert claims_in(tmp_path, "hardi/own")[0]["reason"] == "It was run with orders=[10]."


def test_a_missing_value_meets_no_bound_and_a_list_is_not_judged():
    claim = Claim(paper="P", table="t", column="c", at_most=1)
    assert claim.judged({"t": [{"c": 0.5}, {"c": None}]})["outcome"] == "different"
    assert claim.judged({"t": [{"c": [0.5, 2]}]})["outcome"] == "not run"


@pytest.mark.parametrize("paper", PAPERS)
def test_every_config_that_a_papers_list_names_exists(paper):
    for result in published_results(paper):
        assert all((ROOT / f"{name}.toml").is_file() for name in result.configs), result.name


def test_one_folder_gives_every_config_its_scans_and_an_assignment_wins(tmp_path, capsys):
    config, scan = ROOT / "piano/held_out.toml", tmp_path / "perfusion/dce_rat_tracer/tracer.nii.gz"
    scan.parent.mkdir(parents=True)
    scan.touch()
    assert list(load_experiment(config, False, {}, tmp_path).missing_data) == ["tracer_mask"]
    call = load_experiment(config, False, {"tracer_mask": "m.nii"}, tmp_path).calls[0]
    assert (call["tracer"], call["tracer_mask"].name) == (scan, "m.nii")
    assert main(["run", str(config), "--data", str(tmp_path / "absent")]) == 2
    assert "is not a folder" in capsys.readouterr().err


@pytest.mark.usefixtures("drawing")
def test_a_config_with_a_real_scan_runs_from_the_data_folder(scans, tmp_path):
    config = ROOT / "hardi/two_shells.toml"
    assert main(["run", str(config), "--quick", "--data", str(scans), "-o", str(tmp_path)]) == 0
    tables = json.loads((tmp_path / "hardi/two_shells/numbers.json").read_text())
    assert all(claim.values_in(tables) for claim in load_experiment(config, True, {}).claims)
