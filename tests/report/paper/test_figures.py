import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from jaxgreeks.report import paper


def test_figure_1_is_the_two_branch_solution():
    data = paper.figure_data(1)
    surplus = data["assets"] - (1 - data["debt_share"])
    equity = np.maximum(surplus, 0) / (1 - data["equity_share"])
    np.testing.assert_allclose(data["equity"], equity, atol=1e-9)
    np.testing.assert_allclose(
        data["debt"], np.minimum(data["assets"] / (1 - data["debt_share"]), 1)
    )


def test_figure_3_holds_the_slopes_of_figure_2():
    prices, greeks = (paper.figure_data(n).query("volatility == 0.4") for n in (2, 3))
    for claim in ("equity", "debt", "value"):
        price, delta = (
            x.to_numpy().reshape(16, -1) for x in (prices[claim], greeks[f"{claim}_delta"])
        )
        np.testing.assert_allclose(np.gradient(price, 0.01, axis=1), delta, atol=5e-3)


def test_joint_defaults_of_the_two_firms_are_correlated():
    data = paper.figure_data(4)
    noise = 4 / np.sqrt(len(data))
    assert abs(np.log(data["assets_1"]).corr(np.log(data["assets_2"]))) < noise
    assert data["solvent_1"].corr(data["solvent_2"]) > 3 * noise
    both = data[~data["solvent_1"] & ~data["solvent_2"]]
    assert both["value_1"].corr(both["value_2"]) > 0.99

    # Both default where a_i + w a_j < (1 - w^2) d for each firm.
    first = np.exp(norm.ppf((np.arange(20_000) + 0.5) / 20_000) - 0.5)
    level = (1 - 0.95**2) * 11.3
    room = np.clip(np.minimum((level - first) / 0.95, level - 0.95 * first), 1e-300, None)
    assert abs(len(both) / len(data) - norm.cdf(np.log(room) + 0.5).mean()) < noise / 2


def test_the_full_size_is_the_papers():
    config = paper.random_network_config(full=True)
    assert (config.networks, config.paths, config.network["firms"]) == (1000, 700, [60])
    ranges = [config.network["degree"], config.network["weight"], config.market["spot"]]
    assert [(min(axis), max(axis)) for axis in ranges] == [(0, 5), (0, 0.6), (0.1, 2.5)]


def test_figure_7_draws_a_line_for_each_spot_of_any_grid():
    grid = itertools.product([0.5], [0, 1, 4], [0.7, 0.9])
    table = pd.DataFrame(grid, columns=["weight", "degree", "spot"]).assign(
        total_delta=lambda x: 1 + x["degree"] * x["spot"],
        total_delta_stderr=0,
        default_probability=0.5,
        default_probability_stderr=0,
    )
    lines = paper.draw(7, paper.figure_data(7, table)).axes[0].collections
    np.testing.assert_allclose(
        [line.get_segments()[-1][-1] for line in lines], [[4, 3.8], [4, 4.6]]
    )
    with pytest.raises(ValueError, match="varies only"):
        paper.figure_data(7, pd.concat([table, table]))
    with pytest.raises(ValueError, match="needs the columns equity"):
        paper.figure_data(5, table)
    with pytest.raises(ValueError, match="no figure 8"):
        paper.draw(8)
