"""Holdings between firms, and the losses that they carry."""

from collections.abc import Iterator, Sequence
from typing import Unpack

import pandas as pd

from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.report import text
from jaxgreeks.report.fields import Field, order_in_words, ranked
from jaxgreeks.report.ties import tie
from jaxgreeks.report.view import Listing, Passage, View, paired
from jaxgreeks.report.views import assumptions as said
from jaxgreeks.risk.links import Link, link_importance
from jaxgreeks.risk.transmission import Transmission, transmitted_losses
from jaxgreeks.sampling.options import SamplingOptions

_PLACE = ["holder", "issuer", "kind", "rank"]
FIELDS = {
    "claim": Field("Claim", "debt, with its rank if it has one, or equity", ""),
    "fraction": Field("Fraction", "the share of the issuer's claim that the holder has", "", 4),
    "transmitted_loss": Field(
        "Transmitted", "the holder's loss on it when all external assets fall by 1%, to first order"
    ),
    "effect": Field(
        "Effect",
        "the rise in all creditors' expected loss if the holder lost the whole claim, to first "
        "order; it is large where the holder is weak, however safe the issuer",
    ),
}


def _frame(
    network: Network, found: Sequence[Link] | Sequence[Transmission], columns: Sequence[str]
) -> pd.DataFrame:
    """Links with the firms' names, and with ranks from 1."""
    frame = pd.DataFrame(found, columns=columns)
    for side in ("holder", "issuer"):
        frame[side] = pd.Index(network.names)[frame[side].to_numpy(int)]
    frame["rank"] = pd.Series([None if x.rank is None else x.rank + 1 for x in found], dtype=object)
    return frame


def transmitted(
    network: Network, market: Market, **options: Unpack[SamplingOptions]
) -> pd.DataFrame:
    """Every holding, with the loss that it carries."""
    found = transmitted_losses(network, market, top=None, **options)
    names = {"loss": "transmitted_loss", "stderr": "transmitted_loss_stderr"}
    return _frame(network, found, Transmission._fields).rename(columns=names)


def listing(rows: pd.DataFrame) -> Listing:
    """Holdings for people."""
    claims = zip(rows["kind"], rows["rank"], strict=True)
    rows = rows.assign(claim=[kind if rank is None else f"{kind} {rank}" for kind, rank in claims])
    return Listing(paired(rows, "holder", ": ", "issuer"), FIELDS, "Holder: issuer", clip=False)


def links(
    network: Network, market: Market, sort: str | None, **options: Unpack[SamplingOptions]
) -> View:
    """Every holding, in the order of its effect, and for people by its transmitted loss."""
    found = link_importance(network, market, **options).top(None)
    frame = _frame(network, found, Link._fields).rename(columns={"stderr": "gradient_stderr"})
    frame["effect"] = -frame["fraction"] * frame["gradient"]
    frame["effect_stderr"] = frame["fraction"] * frame["gradient_stderr"]
    losses = transmitted(network, market, **options).drop(columns="fraction")
    frame, size = frame.merge(losses, "left", _PLACE), said.largest(network, market.spot)
    rows = ranked(frame, sort or "transmitted_loss", size)

    def blocks() -> Iterator[Passage]:
        if frame.empty:
            yield said.NO_LOANS
            return
        loss = frame["transmitted_loss"]
        by_loss = paired(ranked(frame, "transmitted_loss", size), "holder", " on ", "issuer")
        first = by_loss.iloc[0]
        finding = (
            f"If all external assets fall by 1%, the firms lose {text.money(loss.sum(), 0, size)} "
            f"on {len(frame):,} claims on each other."
        )
        if text.denoised(loss, size).any():
            finding += (
                f" The largest loss, {text.money(loss.max())}, is that of {first['holder']} on the "
                f"{first['kind']} of {first['issuer']}.{tie(by_loss, 'transmitted_loss')}"
            )
        yield finding
        yield listing(rows)
        yield f"In order of {order_in_words(sort or 'transmitted_loss')}."

    return View({"links": rows if sort else frame}, FIELDS, blocks, size=size)
