import numpy as np
import pytest

import jaxgreeks as jg

NETWORK = {"generator": "ring", "firms": 4, "weight": 0.0}
MARKET = {"spot": 1.3, "volatility": 0.1}
CRASH = {"crash_intensity": 0.3, "crash_mean": -0.4, "crash_deviation": 0.1}


def test_a_crash_gives_mertons_series():
    config = jg.sweep.Config(network=NETWORK, market=MARKET | CRASH, networks=16, paths=512)
    row = jg.sweep.run(config).to_pylist()[0]
    exact = jg.analytic.merton(1.0, jg.Market(**MARKET, jumps=jg.Jumps(0.3, -0.4, 0.1)))
    assert CRASH.items() <= row.items()
    error = np.abs(row["default_probability"] - exact.default_probability)
    assert error < 4 * row["default_probability_stderr"] + 1e-9


def test_a_sweep_without_jumps_has_no_settings_for_them():
    assert not CRASH.keys() & jg.sweep.Config(network=NETWORK, market=MARKET).cells()[0].keys()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"jump_intensity": 0.1}, "needs a value for jump_mean"),
        (CRASH | {"crash_intensity": [0.1, -1]}, "crash_intensity is -1"),
        ({"jumps": 1}, "no setting 'jumps'.*jump_intensity"),
    ],
)
def test_bad_jumps_are_refused_before_any_cell_runs(given, message):
    with pytest.raises(ValueError, match=message):
        jg.sweep.run(jg.sweep.Config(network=NETWORK, market=MARKET | given))
