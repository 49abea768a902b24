"""The sample's companies: who they are, and what they are like."""

from dataclasses import dataclass
from itertools import product
from string import ascii_uppercase
from typing import NamedTuple

import numpy as np
import polars as pl

from indexctl.market.arrays import Floats, Ints

US_COUNT, EMERGING_COUNT = 3700, 700
COUNT = US_COUNT + EMERGING_COUNT


class Country(NamedTuple):
    """An emerging market, with its exchange rate at the start and its share of the emerging listings."""

    currency: str
    exchange: str
    usd_per_unit: float
    share: float


class Sector(NamedTuple):
    """A sector's share of the companies, and the two trades that their names end in."""

    share: float
    trades: tuple[str, str]


EMERGING = {
    "CN": Country("HKD", "XHKG", 0.128, 0.28),
    "IN": Country("INR", "XNSE", 0.0125, 0.22),
    "TW": Country("TWD", "XTAI", 0.032, 0.14),
    "KR": Country("KRW", "XKRX", 0.00075, 0.13),
    "BR": Country("BRL", "BVMF", 0.19, 0.08),
    "ZA": Country("ZAR", "XJSE", 0.058, 0.05),
    "MX": Country("MXN", "XMEX", 0.05, 0.05),
    "TR": Country("TRY", "XIST", 0.055, 0.05),
}
SECTORS = {
    "Financials": Sector(0.17, ("Trust", "Lending")),
    "Technology": Sector(0.14, ("Logic", "Circuits")),
    "Industrials": Sector(0.15, ("Works", "Freight")),
    "Consumer Discretionary": Sector(0.13, ("Leisure", "Motors")),
    "Health Care": Sector(0.13, ("Remedies", "Clinics")),
    "Real Estate": Sector(0.06, ("Estates", "Estates")),
    "Energy": Sector(0.05, ("Fuels", "Fuels")),
    "Basic Materials": Sector(0.05, ("Minerals", "Minerals")),
    "Consumer Staples": Sector(0.05, ("Pantry", "Pantry")),
    "Utilities": Sector(0.04, ("Power", "Power")),
    "Telecommunications": Sector(0.03, ("Signal", "Signal")),
}
_FIRST = "Imaginary Fictive Pretend Notional Mythic Unreal Fabled Phantom Invented Storybook".split()
_SECOND = """
    Alder Amber Anvil Aspen Badger Basalt Birch Bison Cedar Cobalt Comet Coral Crane Delta Ember Fern Finch Flint
    Garnet Gecko Harbor Hazel Heron Indigo Jasper Juniper Kestrel Lark Lotus Maple Marten Meadow Nimbus Onyx Orchid
    Otter Pebble Quartz Raven Saffron Sorrel Tundra Umber Walnut Willow Zephyr
""".split()


@dataclass(frozen=True)
class Companies:
    """The made-up securities, and the traits that drive their prices. Each array is in the table's order."""

    securities: pl.DataFrame
    sector: Ints
    size: Floats  # market cap in dollars, at the start
    usd_per_unit: Floats
    volatility: Floats
    dividend_yield: Floats


def make_companies(random: np.random.Generator) -> Companies:
    emerging = random.choice(list(EMERGING), EMERGING_COUNT, p=[each.share for each in EMERGING.values()]).tolist()
    sector = random.choice(len(SECTORS), COUNT, p=[each.share for each in SECTORS.values()])
    names = [list(SECTORS)[at] for at in sector]
    trade = [SECTORS[name].trades[side] for name, side in zip(names, random.integers(2, size=COUNT), strict=True)]
    kinds = random.choice(["common", "adr", "preferred", "mlp"], COUNT, p=[0.965, 0.015, 0.015, 0.005])
    kinds = np.where(np.array(names) == "Real Estate", "reit", kinds)
    kinds[US_COUNT:] = "common"
    country = ["GB" if kind == "adr" else "US" for kind in kinds[:US_COUNT]] + emerging
    tickers = ["ZZ" + "".join(letters) for letters in product(ascii_uppercase, repeat=3)]
    issuer = np.arange(COUNT)
    second_classes = np.arange(40, US_COUNT, 90)
    issuer[second_classes] -= 1

    place = np.concatenate([random.permutation(US_COUNT), random.permutation(EMERGING_COUNT)]) + 1.0
    us_size = 2.4e12 * place**-0.86 * np.exp(-((place / 2600) ** 2))
    size = np.where(np.arange(COUNT) < US_COUNT, us_size, 2e11 * place**-0.95)[issuer]
    first, second = random.choice(_FIRST, COUNT), random.choice(_SECOND, COUNT)
    securities = pl.DataFrame(
        {
            "id": [f"F{at:04d}" for at in range(COUNT)],
            "ticker": [tickers[at] for at in random.permutation(len(tickers))[:COUNT]],
            "name": [
                f"{first[of]} {second[of]} {trade[of]}{'' if of == at else ' B'}"
                for at, of in enumerate(issuer.tolist())
            ],
            "issuer": [f"I{of:04d}" for of in issuer],
            "security_type": kinds,
            "exchange": [
                *random.choice(["XNYS", "XNGS", "XNMS", "XASE"], US_COUNT, p=[0.45, 0.4, 0.12, 0.03]).tolist(),
                *(EMERGING[code].exchange for code in emerging),
            ],
            "country": country,
            "incorporation": np.where(random.random(COUNT) < 0.015, "IE", country),
            "currency": ["USD"] * US_COUNT + [EMERGING[code].currency for code in emerging],
            "sector": [names[of] for of in issuer],
            "zacks_sector": [trade[of] for of in issuer],
        }
    ).with_columns(pending_deal=False, in_bankruptcy=False)
    return Companies(
        securities=securities,
        sector=sector[issuer],
        size=size,
        usd_per_unit=np.array([1.0] * US_COUNT + [EMERGING[code].usd_per_unit for code in emerging]),
        volatility=random.uniform(0.008, 0.024, COUNT),
        dividend_yield=np.where(random.random(COUNT) < 0.6, random.uniform(0.004, 0.065, COUNT), 0.0),
    )
