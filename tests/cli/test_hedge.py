import json

import pytest

from jaxgreeks.cli import main


@pytest.fixture
def hedge(pytestconfig, tmp_path, capsys):
    examples = pytestconfig.rootpath / "docs" / "examples"

    def run(positions, *options):
        (tmp_path / "positions.csv").write_text(positions)
        files = [examples / "banks.csv", "--holdings", examples / "loans.csv"]
        with pytest.raises(SystemExit) as stop:
            main(
                ["hedge", *map(str, [*files, "--positions", tmp_path / "positions.csv"]), *options]
            )
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.mark.slow
def test_holdings_of_assets_are_sold_and_debt_is_hedged(hedge):
    _, text, _ = hedge("name;kind;fraction\nElm;Assets;-0,25\n", "--format", "json")
    assert [x["fraction"] for x in json.loads(text)["instruments"]] == pytest.approx(
        [0, 0, 0, 0, 0.25]
    )
    code, text, _ = hedge("name,kind,fraction\nCedar,debt,10%\n", "--format", "json")
    risk = json.loads(text)["risk"]
    assert code == 0 and risk["after"]["volatility"] < 1e-9 * risk["before"]["volatility"]
    assert risk["after"]["standard_deviation"] < risk["before"]["standard_deviation"]


@pytest.mark.parametrize(
    ("positions", "options", "message"),
    [
        ("name,kind,fraction\nOak,debt,1\n", [], "row 2, column 'name'"),
        ("name,kind,fraction\nElm,bond,1\n", [], "row 2, column 'kind'"),
        ("name,kind,fraction\nElm,debt,\n", [], "row 2, column 'fraction'"),
        ("name,kind,fraction,rank\nElm,debt,1,2\n", [], "row 2, column 'rank'"),
        ("name,kind,fraction\nElm,debt,1\n", ["--trade", "equity:Elmm"], "did you mean 'Elm'"),
        ("name,kind,fraction\nElm,debt,1\n", ["--trade", "gold"], "unknown instrument"),
    ],
)
def test_bad_input(hedge, positions, options, message):
    code, text, error = hedge(positions, *options)
    assert (code, text) == (2, "") and message in error


@pytest.mark.slow
def test_losses_too_rare_for_the_paths_get_a_notice(hedge):
    positions = "name,kind,fraction\nAlder,debt,10%\n"
    code, _, error = hedge(positions, "--volatility", "0.017")
    assert code == 0 and "raise --paths" in error
    assert hedge(positions)[2].count("raise --paths") == 0
