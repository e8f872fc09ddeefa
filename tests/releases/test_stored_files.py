"""What a user stored with any recorded release opens whole."""

import json
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import equinox as eqx
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import jaxgreeks as jg
from jaxgreeks.cli import main
from jaxgreeks.report import paper
from tests.releases import record

LATER = "99.0"


@pytest.fixture(params=sorted(Path(__file__).parent.glob("v*")), ids=lambda path: path.name)
def release(request, tmp_path, monkeypatch):
    """The release's number. The test runs in a copy of its files, as a later release."""
    shutil.copytree(request.param, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    for module in ("runner", "ensemble"):
        monkeypatch.setattr(f"jaxgreeks.sweep.{module}.__version__", LATER)
    return request.param.name[1:].replace("_", ".")


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def releases(table):
    return json.loads(table.schema.metadata[b"jaxgreeks.sweep"])["releases"]


@pytest.mark.parametrize("cells", ["kept", "deleted"])
def test_a_finished_sweep_opens_unchanged(release, cells):
    if cells == "deleted":
        shutil.rmtree("finished.cells")
    before, table = files(), jg.sweep.run(record.SWEEP, "finished.parquet")
    assert table.equals(pq.read_table("finished.parquet")) and releases(table) == [release] * 4
    assert files() == before


def test_a_stopped_sweep_resumes_and_records_who_computed_each_cell(release):
    before, table = files(), jg.sweep.run(record.SWEEP, "stopped.parquet")
    assert before.items() <= files().items()
    assert releases(pq.read_table("stopped.parquet")) == [release] * 2 + [LATER] * 2
    assert releases(jg.sweep.run(record.SWEEP, "stopped.parquet")) == releases(table)
    finished = pq.read_table("finished.parquet")
    assert table[:2].equals(finished[:2])
    new, old = table.to_pandas(), finished.to_pandas()
    assert np.all(abs(new["debt"] - old["debt"]) <= 5 * old["debt_stderr"])


@pytest.mark.parametrize("name", ["finished.parquet", "stopped.parquet"])
def test_other_settings_are_still_refused(release, name):
    before = files()
    with pytest.raises(ValueError, match=r"\(seed was 0 and is now 1\)"):
        jg.sweep.run(replace(record.SWEEP, seed=1), name)
    assert files() == before


def test_a_folder_of_figures_is_drawn_again_from_its_own_sweep(release):
    data, seen = pd.read_csv("figures/figure7.csv"), []
    (picture,) = paper.reproduce(
        "figures", figures=[7], config=record.SWEEP, progress=lambda *counts: seen.append(counts)
    )
    assert seen == [(4, 4)] and picture.read_bytes().startswith(b"\x89PNG")
    assert pd.read_csv("figures/figure7.csv").equals(data)


def test_pickles_load(release):
    assert eqx.tree_equal(pickle.loads(Path("model.pickle").read_bytes()), record.model())
    if release != "0.1.0":
        market = pickle.loads(Path("jumps.pickle").read_bytes())
        assert eqx.tree_equal(market, record.jumping_market())
    if (stored := Path("schedule.pickle")).exists():
        assert eqx.tree_equal(pickle.loads(stored.read_bytes()), record.schedule())


def test_a_fitted_table_carries_its_terms(release):
    if not Path("fitted.csv").exists():
        pytest.skip("its fitted tables state no terms")
    sheets = jg.io.BalanceSheets("fitted.csv")
    equity = jg.analytic.merton(sheets.network().debt, sheets.market()).price.equity
    np.testing.assert_allclose(equity, pd.read_csv("observed.csv")["market_cap"], rtol=1e-6)
    pd.read_csv("fitted.csv").assign(fit_format=99).to_csv("later.csv", index=False)
    with pytest.raises(ValueError, match="format version 99"):
        jg.io.BalanceSheets("later.csv")


def test_a_table_that_was_fitted_on_a_schedule_carries_it(release):
    if not Path("marked.csv").exists():
        pytest.skip("it has no such fit")
    assert jg.io.BalanceSheets("marked.csv").schedule()[1].dates == (1.0, 2.0)


def test_a_study_repeats_its_run(release):
    if not Path("study.toml").exists():
        pytest.skip("it has no studies")
    with pytest.raises(SystemExit, match="0"):
        main(["clear", "study.toml", "--out", "again.json"])
    old, new = (
        json.loads(Path(path).read_text())["firms"] for path in ("clear.json", "again.json")
    )
    assert [firm["debt"] for firm in new] == pytest.approx([firm["debt"] for firm in old])


def test_learned_prices_load(release):
    if release == "0.1.0":
        pytest.skip("it has no learned prices")
    pricer = jg.hedging.load_prices("prices.npz", record.training()[0])
    expected = json.loads(Path("training.json").read_text())["quote"]
    assert record.quote(pricer) == pytest.approx(expected, rel=1e-9)


def test_a_checkpoint_loads_and_resumes(release):
    problem, untrained, rest = record.training()
    policy = jg.hedging.load_policy("training.npz", untrained)
    expected = json.loads(Path("training.json").read_text())["decision"]
    np.testing.assert_allclose(record.decision(problem, policy), expected, rtol=1e-9)
    with np.load("training.npz") as archive:
        saved = archive["losses"]
    _, losses = jg.hedging.train(
        problem, untrained, iterations=4, checkpoint="training.npz", **rest
    )
    assert len(losses) == 4 and np.isfinite(losses[3])
    np.testing.assert_array_equal(losses[:3], saved)


@pytest.mark.parametrize("name", [name for name in record.COMMANDS if name.endswith(".json")])
def test_json_output_keeps_every_field_and_its_meaning(release, name):
    if not Path(name).exists():
        pytest.skip("it lacks this command")
    with pytest.raises(SystemExit, match="0"):
        main([*record.COMMANDS[name].split(), "--out", "new.json"])
    old, new = (json.loads(Path(path).read_text()) for path in (name, "new.json"))
    assert new["format_version"] == old["format_version"] and old.keys() <= new.keys()
    assert old.get("system", {}).keys() <= new.get("system", {}).keys()
    part = "firms" if "firms" in old else "loans"
    for was, now in zip(old[part], new[part], strict=True):
        for field, value in was.items():
            if not isinstance(value, float):
                assert now[field] == value
            elif not field.endswith("_stderr"):
                error = np.hypot(was.get(f"{field}_stderr", 0), now.get(f"{field}_stderr", 0))
                assert now[field] == pytest.approx(value, rel=1e-8, abs=5 * error + 1e-12), field


@pytest.mark.filterwarnings("ignore:loans.json carries a caveat")
def test_json_output_is_read_as_input(release):
    sheets = jg.io.BalanceSheets("balance_sheets.csv", "loans.json")
    network = sheets.network()
    lent = np.sum(network.debt_holdings * network.debt[None], axis=1)
    np.testing.assert_allclose(lent, sheets.column("interbank_assets"), rtol=1e-8)
    paid = [firm["debt"] for firm in json.loads(Path("clear.json").read_text())["firms"]]
    np.testing.assert_array_equal(jg.io.BalanceSheets("clear.json").column("debt"), paid)
