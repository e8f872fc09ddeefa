import numpy as np
import pandas as pd
import pytest

import jaxgreeks as jg

FIRMS = pd.DataFrame({"name": ["Ash", "Elm"], "external_assets": [5000, 90], "debt": [4000, 80]})
WIDE = "name,USD bonds,DE\nAsh,1200.5,30\nElm,0,10\n"
MARKETS = "market,daily_volatility,daily_volume\nDE,0.002,400\nJP,0.1,1\nUSD bonds,0.003,100\n"


@pytest.fixture
def read(tmp_path):
    def read(securities=WIDE, markets=MARKETS, **options):
        files = [tmp_path / "securities.csv", tmp_path / "markets.csv"]
        for file, text in zip(files, (securities, markets), strict=True):
            file.write_text(text, encoding="utf-8")
        return jg.io.read_fire_sales(*files, jg.io.BalanceSheets(FIRMS), **options)

    return read


@pytest.mark.parametrize(
    ("securities", "markets"),
    [
        (WIDE, MARKETS),
        ("Bank;country;de;USD bonds;Total\nElm;DE;10;;10\nAsh;FR;30;1.200,5;1.230,5\n", MARKETS),
        ("Bond holdings\n\n,DE,USD bonds\nAsh,30,1200.5\nElm,10,0\n", MARKETS),
        ("name,market,amount\nElm,DE,10\nAsh,USD bonds,1200.5\nAsh,DE,30\n", MARKETS),
        (WIDE, "Market;Daily volatility (%);Daily volume\nDE;0,2;400\nUSD bonds;0,3;100\n"),
        (WIDE, "market,coefficient\nDE,1e-4\nUSD bonds,3e-4\n"),
    ],
)
def test_every_form_gives_the_same_sales(read, securities, markets):
    sales = read(securities, markets)
    assert sales.markets == ("DE", "USD bonds")
    np.testing.assert_array_equal(sales.securities, [[30, 1200.5], [10, 0]])
    np.testing.assert_allclose(sales.impact([400, 100]), [0.002, 0.003])


def test_a_days_volume_costs_the_constant_times_a_days_volatility(read):
    sales = read(impact="linear", impact_constant=5)
    np.testing.assert_allclose(sales.impact([400, 200]), [0.01, 0.03])


@pytest.mark.parametrize(
    ("securities", "markets", "message"),
    [
        ("name,DE,XX\nAsh,1,2\nElm,1,2\n", MARKETS, "unknown market 'XX'.*'DE', 'JP'"),
        ("name,XX\nAsh,1\n", MARKETS, "only unknown markets"),
        ("name,market,amount\nAsh,XX,1\n", MARKETS, "row 2.*unknown market 'XX'"),
        ("name,DE\nAsh,1\nElm,91\n", MARKETS, "row 3: 'Elm' holds .* more than its external"),
        ("name,DE\nAsh,1\nOak,1\n", MARKETS, "unknown firm 'Oak'"),
        ("name,DE\nAsh,1\nAsh,1\n", MARKETS, "duplicate name"),
        ("name,DE,DE\nAsh,1,1\nElm,1,1\n", MARKETS, "more than one column for the market 'DE'"),
        ("name,DE\nAsh,-1\nElm,1\n", MARKETS, "negative"),
        ("name,DE\nAsh,5%\nElm,1\n", MARKETS, "percentage"),
        (WIDE, MARKETS.replace("400", "0"), "more than 0"),
        (WIDE, MARKETS.replace("JP", "DE"), "duplicate name 'DE'"),
        (WIDE, MARKETS.replace("daily_volatility", "volatility"), "needs the header"),
        (WIDE, MARKETS.replace("ility", "ility (annualised)"), "must be for one day"),
    ],
)
def test_bad_files(read, securities, markets, message):
    with pytest.raises(ValueError, match=message):
        read(securities, markets)


@pytest.mark.parametrize(
    ("securities", "markets", "notice"),
    [
        ("name,DE\nAsh,1\n", MARKETS, "does not list 'Elm'"),
        ("name,DE\nAsh,1\nElm,2\nTotal,3\n", MARKETS, "skipped a totals row"),
        (WIDE, MARKETS.replace("0.002", "0.2"), "20% a day"),
        ("name,DE (EUR m)\nAsh,1\nElm,2\n", MARKETS.replace("volume", "volume (EUR bn)"), "unit"),
    ],
)
def test_doubtful_files(read, securities, markets, notice):
    with pytest.warns(UserWarning, match=notice):
        read(securities, markets)
