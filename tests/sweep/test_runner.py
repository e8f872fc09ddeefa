import csv
import json
import sys
from dataclasses import replace

import jax
import numpy as np
import pyarrow.parquet as pq
import pytest

import jaxgreeks as jg
from jaxgreeks import sweep

# Every sweep here has this one shape.
SMALL = sweep.Config(
    network={"firms": 60, "degree": [0, 2], "weight": 0.6},
    market={"spot": [0.7, 1.0], "volatility": 0.4},
    networks=3,
    paths=128,
)


def changed(config=SMALL, *, network=(), market=(), **settings):
    network, market = {**config.network, **dict(network)}, {**config.market, **dict(market)}
    return replace(config, network=network, market=market, **settings)


def columns(table):
    return {name: np.array(values) for name, values in table.to_pydict().items()}


def test_without_links_every_measure_is_mertons():
    config = changed(network={"degree": 0, "debt": 0.9}, market={"rate": 0.03}, networks=30)
    found = columns(sweep.run(config))
    exact = jg.analytic.merton(0.9, jg.Market(found["spot"], 0.4, 0.03))
    expected = {
        "equity": exact.price.equity,
        "debt": exact.price.debt,
        "value": found["spot"],
        "default_probability": exact.default_probability,
    }
    for greek in ("delta", "vega", "rho", "theta"):
        for prefix, claim in (("equity", "equity"), ("debt", "debt"), ("total", "value")):
            expected[f"{prefix}_{greek}"] = getattr(getattr(exact, greek), claim)
    for name, value in expected.items():
        assert np.all(np.abs(found[name] - value) <= 4 * found[f"{name}_stderr"] + 1e-12), name
    # Defaults are independent coin tosses here, so the standard error is known.
    p = np.asarray(exact.default_probability)
    error = np.sqrt(p * (1 - p) / (30 * 60 * 128))
    np.testing.assert_allclose(found["default_probability_stderr"], error, rtol=4 / np.sqrt(58))
    assert list(found["nominal_debt"]) == [0.9, 0.9]


@pytest.fixture(scope="module")
def experiment():
    grids = [(0.6, [0.3, 0.7, 1.0]), (0.3, [0.7])]
    degrees = [0, 0.5, 1, 2, 3, 5]
    rows = []
    for weight, spot in grids:
        network = {"degree": degrees, "weight": weight}
        rows += sweep.run(changed(network=network, market={"spot": spot}, networks=25)).to_pylist()
    return {(row["weight"], row["spot"], row["degree"]): row for row in rows}


def exceeds(high, low, name):
    return high[name] - low[name] > 3 * np.hypot(high[f"{name}_stderr"], low[f"{name}_stderr"])


def test_the_reference_experiment_is_reproduced_within_error(experiment, shared):
    with open(shared / "reference" / "erdos_renyi.csv") as file:
        reference = [{k: float(v) for k, v in row.items()} for row in csv.DictReader(file)]
    assert len(reference) == len(experiment)
    for expected in reference:
        row = experiment[expected["weight"], expected["spot"], expected["degree"]]
        for name in ("equity", "debt", "default_probability", "total_delta"):
            # The reference has 400 networks, and four decimals.
            error = row[f"{name}_stderr"] * np.sqrt(1 + 25 / 400)
            assert abs(row[name] - expected[name]) < 4.5 * error + 5e-5, (name, expected)


def test_total_delta_lies_between_one_and_its_bound(experiment):
    for (weight, _, _), row in experiment.items():
        assert 1 - 4 * row["total_delta_stderr"] < row["total_delta"] < 1 / (1 - weight)


def test_default_probability_falls_with_connectivity(experiment):
    for spot in (0.7, 1.0):
        rows = [experiment[0.6, spot, degree] for degree in (0, 0.5, 1, 2, 3, 5)]
        assert all(exceeds(*rows[i : i + 2], "default_probability") for i in range(5))


def test_the_contagion_window_appears(experiment):
    for spot in (0.7, 1.0):
        peak = experiment[0.6, spot, 1]
        assert all(exceeds(peak, experiment[0.6, spot, degree], "total_delta") for degree in (0, 5))


def test_a_cell_depends_on_itself_and_the_seed_alone():
    whole = sweep.run(SMALL).to_pylist()
    alone = changed(network={"degree": 2.0}, market={"spot": 1})
    assert sweep.run(alone).to_pylist() == whole[-1:]
    assert sweep.run(replace(alone, seed=1))["equity"][0].as_py() != whole[-1]["equity"]


def test_new_networks_and_parameters_compile_nothing():
    sweep.run(SMALL)
    compiled = []

    def listen(event, _, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        sweep.run(changed(network={"degree": [1, 20], "weight": 0.3}, market={"rate": 0.1}))
        sweep.run(changed(network={"degree": 6, "scaling": "sinkhorn"}))
        others = {"ring": {}, "star": {}, "symmetric": {}, "scale_free": {"degree": 2}}
        for name, more in (others | {"core_periphery": {"core": 6, "degree": 2}}).items():
            network = {"generator": name, "firms": 60, "weight": 0.5} | more
            sweep.run(replace(SMALL, network=network))
        assert not compiled
        jax.jit(lambda x: x + 1)(1.0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_an_interrupted_sweep_resumes_to_the_same_table(tmp_path):
    out, seen = tmp_path / "new" / "table.parquet", []

    def interrupt(done, _):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep.run(SMALL, out, progress=interrupt)
    assert not out.exists()
    table = sweep.run(SMALL, out, progress=lambda *counts: seen.append(counts))
    assert seen == [(2, 4), (3, 4), (4, 4)]
    assert table.equals(sweep.run(SMALL)) and pq.read_table(out).equals(table)
    header = json.loads(pq.read_schema(out).metadata[b"jaxgreeks.sweep"])
    assert header["format"] == 1 and header["settings"]["degree"] == [0, 2]


def test_other_settings_are_refused_and_nothing_is_lost(tmp_path):
    out = tmp_path / "table.parquet"
    sweep.run(SMALL, out)

    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*.*") if path.is_file()}

    before = files()
    with pytest.raises(ValueError, match="paths was 128 and is now 64"):
        sweep.run(replace(SMALL, paths=64), out)
    with pytest.raises(ValueError, match=r"volatility was \[0.4\]"):
        sweep.run(changed(market={"volatility": 0.3}), out)
    with jax.enable_x64(False), pytest.raises(ValueError, match="precision was float64"):
        sweep.run(SMALL, out)
    assert files() == before

    out.unlink()
    with pytest.raises(ValueError, match="seed was 0"):
        sweep.run(replace(SMALL, seed=1), out)
    manifest = tmp_path / "table.cells" / "settings.json"
    manifest.write_text('{"format": 2}')
    with pytest.raises(ValueError, match="format version 2"):
        sweep.run(SMALL, out)
    manifest.unlink()
    with pytest.raises(ValueError, match="different settings"):
        sweep.run(replace(SMALL, networks=4), out)


def test_a_foreign_file_is_not_overwritten(tmp_path):
    out = tmp_path / "notes.parquet"
    out.write_text("notes")
    with pytest.raises(ValueError, match="not written by a sweep"):
        sweep.run(SMALL, out)
    assert out.read_text() == "notes"


def test_a_damaged_cell_is_computed_again(tmp_path):
    table = sweep.run(SMALL, tmp_path / "table.parquet")
    min((tmp_path / "table.cells").iterdir()).write_text('{"format": 1, "sett')
    with pytest.warns(UserWarning, match="damaged"):
        assert sweep.run(SMALL, tmp_path / "table.parquet").equals(table)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"network": {"weight": [0.5, 1.5]}}, "weight is 1.5"),
        ({"network": {"equity_weight": [0, 1]}}, "equity_weight is 1"),
        ({"market": {"volatility": [0.4, -1]}}, "volatility"),
    ],
)
def test_a_bad_cell_stops_the_sweep_before_it_starts(tmp_path, change, cause):
    with pytest.raises(ValueError, match=cause):
        sweep.run(changed(**change), tmp_path / "table.parquet")
    assert not list(tmp_path.iterdir())


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match=r"jaxgreeks\[dask\]"):
        sweep.run(SMALL, scheduler="tcp://127.0.0.1:1")


@pytest.mark.slow
def test_equity_holdings_and_correlation_reach_the_engine():
    config = sweep.Config(
        network={"generator": "symmetric", "firms": 4, "weight": 0.6, "equity_weight": 0.2},
        market={"spot": 0.4, "volatility": 0.4, "correlation": 1},
        networks=30,
        paths=128,
    )
    (row,) = sweep.run(config).to_pylist()
    exact = jg.analytic.symmetric(1.0, jg.Market(0.4, 0.4), debt_share=0.6, equity_share=0.2)
    assert abs(row["equity"] - exact.price.equity) < 4 * row["equity_stderr"] < 0.02
    assert abs(row["total_delta"] - exact.delta.value) < 4 * row["total_delta_stderr"] < 0.1


@pytest.mark.slow
def test_default_costs_reach_the_engine():
    config = sweep.Config(
        network={"generator": "ring", "firms": 4, "weight": 0, "recovery_external": 0.6},
        market={"spot": 1.1, "volatility": 0.2},
        networks=30,
        paths=128,
    )
    (row,) = sweep.run(config).to_pylist()
    lost = 0.4 * 1.1 * jg.analytic.merton(1.0, jg.Market(1.1, 0.2)).delta.debt
    assert abs(row["deadweight_loss"] - lost) < 4 * row["deadweight_loss_stderr"] < 0.01
    assert abs(row["external_share"] - 1) < 4 * row["external_share_stderr"]
