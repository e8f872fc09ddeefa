"""The names that every later release must keep. Add to these lists; never remove from them."""

import importlib
import os
import re
import subprocess
import sys
from collections import Counter

import pytest

PUBLIC = {
    "jaxgreeks": """Claims Clearing Estimate Greeks Market Network SecondOrderGreeks SparseMatrix
        SystemTotals analytic calibration clear default_probability greeks hedging io networks price
        report risk second_order_greeks stress sweep total_greeks Factors Jumps DatedGreeks Schedule
        TermStructure term_structure contracts""",
    "jaxgreeks.contracts": """Bond CDS ContractGreeks DatedClearing EquityOption NthToDefault
        Tranche greeks price""",
    "jaxgreeks.analytic": "greeks merton symmetric w_matrix",
    "jaxgreeks.calibration": "Calibration calibrate calibrate_history implied_market",
    "jaxgreeks.hedging": """Allocation BuyAndHold EntropicRisk ExpectedLoss ExpectedShortfall Hedge
        Instruments MertonDelta NetworkDelta NeuralPolicy NoHedge NoTradeBand Portfolio Problem
        State Variance allocate_capital creditor_risk delta_hedge evaluate load_policy
        profit_and_loss static_hedge train Backtest LearnedPrices PositionLimits backtest
        learn_prices load_prices project_network RecurrentPolicy indifference_price
        RequiredCapital required_capital""",
    "jaxgreeks.io": """BalanceSheets loans_frame matrix_frame read_portfolio to_frame write_table
        read_fire_sales read_history""",
    "jaxgreeks.networks": """core_periphery erdos_renyi from_networkx maximum_entropy
        minimum_density ring scale_free star symmetric to_networkx bayesian""",
    "jaxgreeks.report": """html_report plot_delta plot_links plot_network plot_ranking
        plot_stress_curve""",
    "jaxgreeks.report.paper": "draw figure_data random_network_config reproduce",
    "jaxgreeks.risk": """Approximation Link LinkImportance LocalValuation Shortfall
        Transmission spillover transmitted_losses
        approximation_errors capital_ratio default_distribution expected_shortfall
        expected_threat_index external_share impact_index independent_default_delta
        joint_default_probability link_importance local_valuation marginal_contagion
        outside_portfolios outside_values threat_index total_delta ReverseStress reverse_stress
        CapitalShortfall srisk""",
    "jaxgreeks.stress": """Borrowers Ensemble StressResult eisenberg_noe ensemble_greeks
        exante_black_cox exante_merton furfine linear_debtrank rogers_veraart shocked
        stress_test FireSales exponential_impact linear_impact square_root_impact""",
    "jaxgreeks.sweep": "Config read_config run",
}


@pytest.mark.parametrize("package", PUBLIC)
def test_public_names_are_pinned_and_documented(package, pytestconfig):
    module, names = importlib.import_module(package), PUBLIC[package].split()
    assert sorted(module.__all__) == sorted(names)
    reference = (pytestconfig.rootpath / "docs" / "reference.md").read_text()
    for name in names:
        assert getattr(module, name).__doc__, name
        assert f"`{name}" in reference or f"`jg.{name}" in reference, name


def loaded_after(code):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    script = f"import sys\n{code}\nprint(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    return set(output.splitlines()[-1].split())


def test_the_engine_loads_no_heavy_library_and_changes_no_setting():
    loaded = loaded_after(
        "import jax; before = dict(jax.config.values)\n"
        "import jaxgreeks as jg; jg.greeks, jg.analytic, jg.risk, jg.hedging, jg.networks\n"
        "assert before.items() <= jax.config.values.items()"
    )
    assert not loaded & {"pandas", "typer", "rich", "matplotlib", "dask", "networkx"}


def test_help_does_not_load_jax():
    loaded = loaded_after(
        "from jaxgreeks.cli import main\ntry: main(['--help'])\nexcept SystemExit: pass"
    )
    assert "typer" in loaded and not loaded & {"jax", "pandas", "numpy"}


def test_no_two_classes_share_a_name(pytestconfig):
    sources = (pytestconfig.rootpath / "jaxgreeks").rglob("*.py")
    names = Counter(x for p in sources for x in re.findall(r"(?m)^class (\w+)", p.read_text()))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_private_jax_imports(pytestconfig):
    sources = (pytestconfig.rootpath / "jaxgreeks").rglob("*.py")
    assert [path for path in sources if "._src" in path.read_text()] == []
