"""Indexes against the holdings that the funds which track them have published."""

import polars as pl


def fund(reference, name):
    return dict(pl.read_csv(reference / "expected" / "published" / f"{name}.csv")["id", "weight"].rows())


def holdings(desk, index, data, launch, day):
    desk(f"rebalance --index {index} --asof {launch} --data {data}")
    desk(f"levels --index {index} --asof {day} --data {data}")
    return dict(pl.read_csv(f"out/{index}/daily/{day}/closing.csv")["id", "weight"].rows())


def test_the_low_volatility_funds_names(desk, reference):
    ours = holdings(desk, "sp500-low-volatility", reference / "markets" / "us-large", "2022-02-18", "2022-03-10")
    theirs = fund(reference, "SPLV_2022-03-10")
    print(f"{len(ours.keys() & theirs.keys())} of {len(theirs)} names")
    assert len(ours) == 100
    assert len(ours.keys() & theirs.keys()) >= 99


def test_the_high_beta_funds_names_and_weights(desk, reference):
    ours = holdings(desk, "sp500-high-beta", reference / "markets" / "us-2026", "2026-02-20", "2026-02-24")
    theirs = fund(reference, "SPHB_2026-02-24")
    assert ours.keys() == theirs.keys()
    distance = sum(abs(ours[security] - theirs[security]) for security in theirs) / 2
    print(f"{len(theirs)} names; half the sum of differences is {distance:.3%}")
    assert distance < 0.0025
