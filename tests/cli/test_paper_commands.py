"""The commands ``measures``, ``sweep`` and ``reproduce``."""

import io
import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxgreeks as jg
from jaxgreeks.cli import main

NAMES = ["D", "C", "B", "A"]
SPOT = [0.5, 0.7, 0.9, 0.6]
OWED = jg.networks.erdos_renyi(4, degree=2, weight=0.6, seed=0)
NETWORK, MARKET = jg.Network(1.0, OWED), jg.Market(SPOT, 0.4)
OPTIONS = {"key": jax.random.key(3), "paths": 128, "sampling": "plain"}


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        return printed

    return run


@pytest.fixture
def measures(run, tmp_path):
    firms, loans = tmp_path / "firms.csv", tmp_path / "loans.csv"
    pd.DataFrame({"name": NAMES, "external_assets": SPOT, "debt": 1}).to_csv(firms, index=False)
    rows = [(NAMES[i], NAMES[j], OWED[i, j]) for i, j in np.argwhere(OWED)]
    pd.DataFrame(rows, columns=["lender", "borrower", "amount"]).to_csv(loans, index=False)
    common = ("--volatility", 0.4, "--seed", 3, "--paths", 128, "--sampling", "plain")
    return lambda *more, **keywords: run(
        "measures", firms, "--holdings", loans, *common, *more, **keywords
    )


def test_each_firms_measures_are_those_of_the_library(measures):
    found = pd.DataFrame(json.loads(measures("--format", "json").out)["firms"])
    assert list(found["name"]) == NAMES
    names = ["total_delta", "impact_index", "expected_threat_index", "capital_ratio"]
    for name in [*names, "external_share", "outside_values"]:
        expected = getattr(jg.risk, name)(NETWORK, MARKET, **OPTIONS)
        np.testing.assert_allclose(found[name.removesuffix("s")], expected.mean)
        np.testing.assert_allclose(found[f"{name.removesuffix('s')}_stderr"], expected.stderr)
    np.testing.assert_allclose(found["threat_index"], jg.risk.threat_index(NETWORK, SPOT))
    lines = measures().out.splitlines()
    assert lines[0].startswith(f"{NAMES[found['spillover'].argmax()]} passes on the largest loss")
    assert found["shortfall_contribution"].isna().all()  # 128 paths do not reach the worst 1%
    assert max(map(len, lines)) <= 80


def test_links_come_in_order_of_their_effect(measures):
    found = pd.read_csv(io.StringIO(measures("--show", "links", "--format", "csv").out))
    gradient = np.asarray(jg.risk.link_importance(NETWORK, MARKET, **OPTIONS).debt_holdings)
    where = tuple(found[side].map(NAMES.index) for side in ("holder", "issuer"))
    np.testing.assert_allclose(found["effect"], -(OWED * gradient)[where])
    assert len(found) == np.count_nonzero(OWED) and found["effect"].is_monotonic_decreasing
    carried = jg.risk.transmitted_losses(NETWORK, MARKET, top=None, **OPTIONS)
    by_loss = found.sort_values("transmitted_loss", ascending=False, kind="stable")
    np.testing.assert_allclose(by_loss["transmitted_loss"], [link.loss for link in carried])
    table = measures("--show", "links").out
    places = [table.index(f"\n{row.holder}: {row.issuer}") for row in by_loss.itertuples()]
    assert places == sorted(places)


def test_each_firms_part_in_the_shortfall(measures):
    order = ("--level", 0.9, "--sort", "shortfall_contribution")
    parsed = json.loads(measures(*order, "--format", "json").out)
    found = pd.DataFrame(parsed["firms"]).set_index("name")["shortfall_contribution"]
    expected = jg.risk.expected_shortfall(NETWORK, MARKET, level=0.9, **OPTIONS)
    np.testing.assert_allclose(found[NAMES], expected.contribution)
    assert found.is_monotonic_decreasing
    assert found.sum() == pytest.approx(parsed["shortfall"]["total"])
    assert "In the worst 10% of outcomes" in " ".join(measures(*order).out.split())
    assert "use at least 500" in measures(*order[2:], status=2).err
    assert "is sorted by transmitted_loss" in measures("--show", "links", *order, status=2).err


def test_portfolios_and_approximations(measures):
    def records(show):
        assert "-----" in measures("--show", show).out
        return pd.DataFrame(json.loads(measures("--show", show, "--format", "json").out)[show])

    units = records("portfolios").pivot(index="investors_in", columns="assets_of", values="units")
    expected = jg.risk.outside_portfolios(NETWORK, MARKET, **OPTIONS).mean
    np.testing.assert_allclose(units.loc[NAMES, NAMES], expected)
    errors = jg.risk.approximation_errors(NETWORK, MARKET, **OPTIONS)
    for row in records("approximations").itertuples():
        assert row.relative_error == pytest.approx(errors[row.name].relative)
    refusal = measures("--show", "approximations", "--recovery", 0.5, status=2)
    assert "default costs" in refusal.err and not refusal.out


@pytest.mark.slow
def test_default_costs_leave_out_the_mean_slopes_with_a_warning(measures):
    printed = measures("--recovery", 0.5, "--format", "json")
    assert "left out" in printed.err
    for firm in json.loads(printed.out)["firms"]:
        assert firm["impact_index"] is None and firm["total_delta"] > 0


def test_sweep_writes_its_table_and_refuses_other_settings(run, tmp_path):
    config = tmp_path / "grid.toml"
    text = (
        "networks = 2\npaths = 128\n[network]\nfirms = 60\ndegree = [1, 2]\nweight = 0.6\n"
        "[market]\nspot = 0.7\nvolatility = 0.4\n"
    )
    config.write_text(text)
    assert "2 rows" in run("sweep", config).out
    assert pd.read_parquet(tmp_path / "grid.parquet").equals(jg.sweep.run(config).to_pandas())
    config.write_text("seed = 1\n" + text)
    assert "seed was 0 and is now 1" in run("sweep", config, status=2).err
    assert ".parquet" in run("sweep", config, "--out", config, status=2).err


@pytest.mark.slow
@pytest.mark.exhaustive
def test_reproduce_draws_all_seven_figures(run, tmp_path, monkeypatch):
    from matplotlib.image import imread

    monkeypatch.delattr("jaxgreeks._base.programs.run")  # a sweep needs optimised programs
    printed = run("reproduce", "--out", tmp_path, "--networks", 2, "--paths", 64)
    assert printed.out.split() == [str(tmp_path / f"figure{n}.png") for n in range(1, 8)]
    for number in range(1, 8):
        inked = (imread(tmp_path / f"figure{number}.png")[..., :3] < 0.8).any(axis=-1)
        assert 0.02 < inked.mean() < 0.5
        assert (tmp_path / f"figure{number}.pdf").read_bytes().startswith(b"%PDF")
        assert np.isfinite(pd.read_csv(tmp_path / f"figure{number}.csv").to_numpy(float)).all()
    window = pd.read_csv(tmp_path / "figure7.csv")
    assert (window["total_delta"] < 1 / (1 - window["weight"]) + 0.05).all()
    refusal = run("reproduce", "--out", tmp_path, "--full", status=2)
    assert "networks was 2 and is now 1000" in refusal.err
