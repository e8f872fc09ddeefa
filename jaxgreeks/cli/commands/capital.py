"""``jaxgreeks capital``."""

from typing import TYPE_CHECKING, Annotated

from jaxgreeks.cli import cases, options, output
from jaxgreeks.cli.shocks import ShockOptions

if TYPE_CHECKING:
    from jaxgreeks.report.view import View


def command(
    files: options.Files,
    law: options.Assets,
    costs: options.Recoveries,
    to: options.Destination,
    shocks: ShockOptions,
    target: Annotated[
        float | None,
        options.number_option(
            "The highest default probability that a firm may have, such as 1%. It replaces a "
            "column target."
        ),
    ] = None,
    by: options.By = None,
    paths: options.PathCount = 16_384,
    seed: options.SeedOption = 0,
) -> None:
    """Find the least new capital that brings each firm's default probability to a target."""
    import jax

    from jaxgreeks import hedging
    from jaxgreeks.report.views import assumptions as said
    from jaxgreeks.report.views.capital import capital

    if target is not None and not 0 <= target < 1:
        raise ValueError(f"--target is {target:g}; give a probability below 1, such as 1%")

    def run(case: cases.Case) -> "View":
        network, market = case.network, case.shocked if shocks.shock else case.market
        wanted, key = case.sheets.column("target", target), jax.random.key(seed)
        with output.progress_bar("stages") as progress:
            found = hedging.required_capital(
                network, market, wanted, key=key, paths=paths, drift=case.drift, progress=progress
            )
        view = capital(found, network.names, wanted, said.largest(network, market.spot))
        view = case.grouped(view, by).adding(case.after_shock)
        return said.stating(view, network, market, case.drift, "Probabilities")

    view = cases.joined(cases.read(files, law, costs, shocks), run)
    output.emit(to, view.adding(paths=paths, seed=seed))
