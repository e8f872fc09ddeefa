"""The figures by number: their data, their drawing, and both saved to a folder."""

import json
import os
from collections.abc import Iterable
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

import jaxgreeks
from jaxgreeks import sweep
from jaxgreeks._base.files import replacing
from jaxgreeks._base.types import Progress
from jaxgreeks.report.paper import experiments, random_figures, symmetric_figures, two_firm_figure
from jaxgreeks.report.paper.style import GREEK_NAMES, STYLE

FORMAT_VERSION = 1

_DRAWINGS = {
    1: symmetric_figures.payoffs,
    2: symmetric_figures.prices,
    3: symmetric_figures.greeks,
    4: two_firm_figure.two_firms,
    5: random_figures.market_values,
    6: random_figures.greeks,
    7: random_figures.contagion_window,
}
_EXPERIMENTS = {
    1: experiments.symmetric_payoffs,
    2: experiments.symmetric_prices,
    3: experiments.symmetric_greeks,
    4: experiments.two_firms,
}
_AXES = ["weight", "degree", "spot"]
_SWEPT = {
    5: list(random_figures.MARKET_MEASURES),
    6: [f"{prefix}_{greek}" for greek in GREEK_NAMES for prefix in random_figures.GREEK_PREFIXES],
    7: ["total_delta", "default_probability"],
}


def figure_data(number: int, table: pd.DataFrame | None = None) -> pd.DataFrame:
    """The numbers behind a figure.

    Args:
        number: From 1 to 7.
        table: For figures 5 to 7, the result of a sweep over ``weight``, ``degree`` and ``spot``.
            By default :func:`random_network_config` is run, which takes minutes.
    """
    _check_number(number)
    if number in _EXPERIMENTS:
        if table is not None:
            raise ValueError(f"figure {number} is not drawn from a sweep, so it takes no table")
        return _EXPERIMENTS[number]()
    table = sweep.run(experiments.random_network_config()) if table is None else table
    data = table if isinstance(table, pd.DataFrame) else table.to_pandas()
    columns = _AXES + [name + suffix for name in _SWEPT[number] for suffix in ("", "_stderr")]
    if missing := [name for name in columns if name not in data]:
        raise ValueError(f"figure {number} needs the columns {', '.join(missing)}")
    if data.duplicated(_AXES).any():
        raise ValueError(f"figure {number} needs a sweep that varies only {', '.join(_AXES)}")
    return data[columns]


def draw(number: int, data: pd.DataFrame | None = None) -> Figure:
    """A figure, from :func:`figure_data` or from your own numbers in the same columns."""
    _check_number(number)
    with matplotlib.rc_context(STYLE):
        return _DRAWINGS[number](figure_data(number) if data is None else data)


def reproduce(
    out: str | os.PathLike[str],
    *,
    figures: Iterable[int] | None = None,
    config: sweep.Config | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> list[Path]:
    """Write ``figureN.png``, ``.pdf`` and ``.csv`` to a folder, and return the paths of the PNGs.

    Args:
        figures: The numbers of the figures; by default all seven.
        config: The sweep for figures 5 to 7; by default :func:`random_network_config`. It is kept
            in the folder as ``random_networks.parquet``, and resumes if it is interrupted.
        scheduler: As for :func:`jaxgreeks.sweep.run`.
        progress: The same.
    """
    numbers = sorted(set(_DRAWINGS if figures is None else figures))
    for number in numbers:
        _check_number(number)
    out, table = Path(out), None
    if _SWEPT.keys() & numbers:
        config = config or experiments.random_network_config()
        path = out / "random_networks.parquet"
        table = sweep.run(config, path, scheduler=scheduler, progress=progress)
    out.mkdir(parents=True, exist_ok=True)
    for number in numbers:
        data = figure_data(number, table if number in _SWEPT else None)
        with replacing(out / f"figure{number}.csv") as draft:
            data.to_csv(draft, index=False)
        figure = draw(number, data)
        with matplotlib.rc_context(STYLE | {"pdf.fonttype": 42}):
            for suffix in ("png", "pdf"):
                with replacing(out / f"figure{number}.{suffix}") as draft:
                    figure.savefig(draft, format=suffix, dpi=200)
    header = {"format": FORMAT_VERSION, "release": jaxgreeks.__version__}
    with replacing(out / "figures.json") as draft:
        draft.write_text(json.dumps(header) + "\n")
    return [out / f"figure{number}.png" for number in numbers]


def _check_number(number: int) -> None:
    if number not in _DRAWINGS:
        raise ValueError(f"the paper has figures 1 to 7, and no figure {number!r}")
