from pathlib import Path

import numpy as np
import polars as pl
import pytest
from kit import MARCH, day, edit, finish, manifest, market, methodology, percents, process, review, table, tree

from indexctl.errors import IndexctlError
from indexctl.market.calendar import Calendar

OWN = 'exposures = "exposures", covariances = "covariances", specific_risk = "specific_risk"'
HEADER = "date,factor,other_factor,covariance;"

pytestmark = pytest.mark.usefixtures("desk")


def least_variance(settings):
    return f'optimise = {{ objective = "least variance", risk = {{ {settings} }} }}'


def weights(settings, *before, **options):
    return percents(review(*before, least_variance(settings), **options))


def write_returns(**returns):
    """Closes up to the end of March that have these daily returns."""
    days = Calendar("XNYS").between(day("2022-01-03"), day(MARCH))
    frames = [
        pl.DataFrame({"date": days[-len(own) - 1 :], "id": security, "close": 100.0 * np.cumprod([1, *np.add(own, 1)])})
        for security, own in returns.items()
    ]
    pl.concat(frames).write_parquet("data/prices.parquet", mkdir=True)


CALM, WILD = [0.01, -0.01, 0.01, -0.01], [0.02, 0.02, -0.02, -0.02]  # unrelated, and one twice as volatile


def test_unrelated_stocks_are_held_in_inverse_proportion_to_their_variances():
    write_returns(A=[0.5, *CALM], B=[-0.5, *WILD])
    assert weights("days = 4, factors = 0") == {"A": 80, "B": 20}


def test_duplicate_stocks_share_one_stocks_weight():
    write_returns(A=CALM, B=WILD, C=WILD)
    assert weights("days = 4, factors = 3, min_specific_risk = 0.001") == {"A": 80, "B": 10, "C": 10}


def test_a_constant_price_gets_the_lowest_risk_and_a_warning():
    write_returns(A=CALM, B=[0, 0, 0, 0])
    result = review(least_variance("days = 4, factors = 0"))
    variance = 0.0004 * 252 / 3
    assert percents(result)["B"] == round(100 * variance / (variance + 0.05**2), 2)
    assert any("The price of B did not move in 4 trading days" in warning for warning in result.warnings)


def test_the_whole_window_is_loaded_and_min_days_decides_who_is_modelled():
    write_returns(A=CALM * 125, B=WILD * 125, C=WILD * 100)
    assert weights("days = 500, factors = 0") == {"A": 80, "B": 20}
    assert weights("days = 500, min_days = 400, factors = 0").keys() == {"A", "B", "C"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("days = 10", "10 days of returns have at most 9 principal components, but `factors` is 15"),
        ("days = 1, factors = 0", "must be from 2 to 2,520"),
        ("factors = 1.5", "must be a whole number from 0 up"),
        ("min_days = 253", "must be from 2 to 252"),
        ("min_specific_risk = 5", "Write 5% as 0.05"),
        ('exposures = "exposures"', "`covariances` is missing"),
        (f"{OWN}, days = 100", "`days` is for the statistical model"),
    ],
)
def test_settings_that_make_no_model_are_errors(own_model, settings, message):
    with pytest.raises(IndexctlError, match=message):
        weights(settings)


def test_a_review_has_the_same_bytes_at_one_and_four_threads():
    random = np.random.default_rng(1)
    write_returns(**{f"S{number}": random.normal(0, 0.01, 252) for number in range(300)})
    methodology(least_variance(""))
    line = f"rebalance --index test --asof {MARCH} --out out"
    for started in [process(line + n, OPENBLAS_NUM_THREADS=n, POLARS_MAX_THREADS=n) for n in "14"]:
        finish(started)
    assert tree("out1") == tree("out4") != {}


def covariances(*rows, dated="2024-03-01"):
    table("covariances", HEADER + ";".join(f"{dated},{row}" for row in rows))
    edit("covariances", lambda rows: rows.with_columns(pl.col("date").cast(pl.Date)))


@pytest.fixture
def own_model(desk):
    """A has a variance of 0.02, and B of 0.05. Their covariance is 0.01, so the least variance is at 80/20."""
    market({"A": 1, "B": 1})
    table("exposures", "date,id,growth,oil_price,specific_risk;2024-03-01,A,1,0,0.1;2024-03-01,B,0,2,0.1")
    covariances("growth,growth,0.01", "growth,Oil Price,0.005", "Oil Price,Oil Price,0.01")


def test_a_users_model_by_hand(own_model):
    assert weights(OWN) == {"A": 80, "B": 20}


def test_later_rows_change_neither_the_weights_nor_the_fingerprints(own_model, desk):
    methodology(least_variance(OWN))
    line = f"rebalance --index test --asof {MARCH} --out"
    desk(f"{line} before")
    for name, column in (("exposures", "growth"), ("covariances", "covariance")):
        later = pl.read_parquet(f"data/{name}.parquet").with_columns(pl.col(column) * -3, date=day("2024-04-01"))
        edit(name, lambda rows, later=later: pl.concat([later, rows.reverse()]))
    desk(f"{line} after")
    assert tree("before") == tree("after")
    noted = str(manifest(f"after/test/{MARCH}"))
    assert "exposures in exposures" in noted and "covariances in covariances" in noted


def test_redundant_factors_are_sound(own_model):
    covariances("growth,growth,0.04", "growth,oil_price,0.02", "oil_price,growth,0.02", "oil_price,oil_price,0.01")
    assert weights(OWN) == {"A": 50, "B": 50}


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        (["growth,oil_price,0.02"], "not positive semi-definite: .* growth and oil_price"),
        (["growth,oil_price,0.005", "oil_price,growth,0.004"], "not symmetric: growth with oil_price is 0.005"),
        ([], "no finite covariance of growth with oil_price"),
        (["growth,oil_price,0.005", "growth,oil_price,0.004"], "duplicate rows for growth oil_price"),
    ],
)
def test_an_unsound_matrix_stops_a_review_and_is_found_by_check(own_model, desk, pairs, message):
    covariances("growth,growth,0.01", "oil_price,oil_price,0.01", *pairs)
    with pytest.raises(IndexctlError, match=message):
        weights(OWN)
    assert message.split(":")[0] in desk("check", 1)


def test_both_tables_must_have_the_same_factors(own_model):
    covariances("growth,growth,0.01")
    with pytest.raises(IndexctlError, match="has exposures to 'oil_price', but the matrix"):
        weights(OWN)
    covariances("size,size,0.01")
    with pytest.raises(IndexctlError, match="for the factor 'size'"):
        weights(OWN)


def test_a_matrix_that_is_not_yet_known_is_an_error_and_an_old_one_a_warning(own_model):
    rows = ("growth,growth,0.01", "growth,oil_price,0", "oil_price,oil_price,0.01")
    covariances(*rows, dated="2024-04-01")
    with pytest.raises(IndexctlError, match=f"no covariances dated on or before {MARCH}"):
        weights(OWN)
    covariances(*rows, dated="2024-01-02")
    assert any("not been updated since 2024-01-02" in warning for warning in review(least_variance(OWN)).warnings)


@pytest.mark.parametrize(("scale", "message"), [(100, "risks are fractions a year"), (-1, "must be above zero")])
def test_impossible_specific_risks_are_errors(own_model, scale, message):
    edit("exposures", lambda rows: rows.with_columns(pl.col("specific_risk") * scale))
    with pytest.raises(IndexctlError, match=message):
        weights(OWN)


def test_covariances_are_imported_day_by_day(own_model, desk):
    Path("data/covariances.parquet").unlink()
    rows = "Factor,Other Factor,Covariance\ngrowth,growth,0.01\ngrowth,oil_price,{}\noil_price,oil_price,0.01\n"
    for dated, covariance in (("2024-03-01", 0), ("2024-03-27", 0.005)):
        Path("day.csv").write_text(rows.format(covariance))
        assert "3 added" in desk(f"import day.csv --table covariances --date {dated}")
    assert weights(OWN) == {"A": 80, "B": 20}
    assert "covariances" not in desk("check", 1)  # only the stale prices


def test_a_table_with_ids_stays_the_users_own(own_model, desk):
    Path("mine.csv").write_text(f"date,id,factor,other_factor,covariance\n{MARCH},A,x,y,1\n{MARCH},B,x,y,3\n")
    assert "a table of your own" in desk("import mine.csv --table mine")
    assert percents(review('weigh = { by = "covariance" }')) == {"A": 25, "B": 75}
