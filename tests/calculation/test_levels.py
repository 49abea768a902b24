"""Levels through corporate actions. Unless a test says otherwise, A and B close at 100 and weigh half each."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from kit import APRIL, BY_SIZE, EQUAL, MARCH, MONTHLY, day, lettered, market, methodology, percents, prices, table

import indexctl
from indexctl.market.calendar import Calendar

pytestmark = pytest.mark.usefixtures("desk")
ACTIONS = "date,id,type,amount,ratio,other_id"
DAY, NEXT = "2024-04-02", "2024-04-03"
MEMBERS = "keep = \"not starts_with(id, 'X')\""
BY_PRICE = 'weigh = { by = "close" }'
LATE = 'name = "T"\n[schedule]\nreference = "last trading day"\nweighting = "2 trading days after reference"\neffective = "4 trading days after reference"\n'  # noqa: E501


def moves(*closes):
    """100, then a close on DAY, then one on NEXT."""
    return dict(zip(["2024-03-01", DAY, NEXT], [100, *closes], strict=False))


def history(closes, *actions, settings="", last=NEXT, head=MONTHLY, steps=(MEMBERS, EQUAL)):
    prices({"A": 100, "B": 100} | closes)
    table("actions", ";".join([ACTIONS, *(row if row[0] == "2" else f"{DAY},{row}" for row in actions)]))
    index = methodology(*steps, head=head, top=f"[calculation]\n{settings}")
    return indexctl.backtest(index, MARCH, last)


def last_levels(result, count=2):
    return [round(level, 2) for level in result.levels["price_return"][-count:]]


def shares(result):
    """Each holding's last index shares, scaled so that the two names start with five."""
    held = dict(result.events.filter(pl.col("id") != "")["id", "shares_after"].rows())
    return {security: round(count / 1e6, 4) for security, count in held.items() if count}


@pytest.mark.parametrize(("treatment", "expected"), [("keep weight", 1050), ("divisor", 1047.37)])
def test_a_gain_after_a_special_dividend(treatment, expected):
    result = history({"A": moves(90, 99)}, "A,special_dividend,10,,", settings=f'special_dividend = "{treatment}"')
    assert last_levels(result) == [1000, expected]
    assert result.levels.row(-1)[1:4] == pytest.approx([expected] * 3, abs=0.005)


@pytest.mark.parametrize(("treatment", "weight"), [("add to acquirer", 0.6), ("remove", 0.5)])
def test_a_member_buys_another(treatment, weight):
    result = history({"A": moves(None), "C": 100}, "A,merger,50,0.5,B", settings=f'merger = "{treatment}"')
    held = shares(result)
    assert (last_levels(result), held["B"] / sum(held.values())) == ([1000, 1000], pytest.approx(weight, abs=1e-4))


@pytest.mark.parametrize(
    ("index", "removed"),
    [
        ("zacks-smallcap", "B"),
        ("nasdaq-select-leaders", "BC"),
        ("wisdomtree-earnings", "BD"),
        ("alphadex-em-smallcap", "BC"),
    ],
)
def test_each_shipped_index_removes_whom_its_rules_say(index, removed):
    rules = indexctl.methodology.load.Loader().load(index).latest.spec.calculation.remove_when
    rows = [f"2024-01-01,{each},US,US,false,false" for each in "ABCD"]
    rows += [f"{DAY},B,US,US,false,true", f"{DAY},C,US,US,true,false", f"{DAY},D,US,IE,false,false"]
    table("securities", ";".join(["date,id,country,incorporation,pending_deal,in_bankruptcy", *rows]))
    result = history(
        {"C": 100, "D": 100}, settings=f'remove_when = "{rules}"', head=MONTHLY + 'parameters.home = ["US"]\n'
    )
    assert "".join(result.events.filter(cause="ineligible")["id"]) == removed
    assert last_levels(result) == [1000, 1000]


@pytest.mark.parametrize(("price", "adjusted"), [(300, [412.5]), (500, [])])
def test_rights_adjust_the_close_only_in_the_money(price, adjusted):
    events = history({"A": 450}, f"A,rights,{price},{1 / 3},").events
    assert events.filter(cause="rights")["price_after"].to_list() == pytest.approx(adjusted)


@pytest.mark.parametrize("split_day", [APRIL, "2024-05-01", "2024-05-02", "2024-05-03", "2024-05-06"])
@pytest.mark.parametrize("head", [MONTHLY, LATE], ids=["same day", "later dates"])
def test_a_split_around_a_rebalance_moves_nothing(split_day, head):
    result = history(
        {"A": {"2024-03-01": 100, split_day: 50}}, f"{split_day},A,split,,2,", last="2024-05-10", head=head
    )
    assert result.levels["price_return"].to_list() == pytest.approx([1000] * result.levels.height)
    assert (result.reviews["turnover"][1], shares(result)) == (0, {"A": 10, "B": 5})


def test_index_shares_are_never_rounded():
    result = history(
        {"A": {"2024-03-01": 1, DAY: 100}}, "A,split,,0.01,", settings='index_shares = "one each"', steps=[BY_PRICE]
    )
    assert result.events.filter(cause="split")["shares_after", "price_after"].row(0) == (0.01, 100)


@pytest.mark.parametrize(("price", "expected"), [("100", [1000, 1100]), ("", [1000, 1100]), ("0", [500, 550])])
def test_one_leaves_and_then_the_other_gains(price, expected):
    assert last_levels(history({"A": moves(None), "B": moves(100, 110)}, f"A,delisting,{price},,")) == expected


def test_a_missing_close_is_carried_and_reported():
    result = history({"A": moves(None, 110)})
    assert last_levels(result) == [1000, 1050]
    assert f"No close on {DAY} for 1 constituent (A)" in result.warnings[0]


def test_a_missing_close_on_the_weighting_date_is_carried_and_reported():
    result = history({"A": moves(None, 100)}, head=LATE, last="2024-04-05")
    assert shares(result) == {"A": 5, "B": 5}
    assert f"No close on the weighting date, {DAY}, for A" in result.warnings[0]


def test_a_long_halt_gets_its_own_warning():
    quarterly = MONTHLY + 'schedule.months = ["March"]\n'
    assert "more than 20" not in str(history({"A": moves(None)}, last="2024-04-29", head=quarterly).warnings)
    assert "A has had no close for more than 20" in history({"A": moves(None)}, last=APRIL, head=quarterly).warnings[0]


def test_a_delisting_the_day_before_a_rebalance_keeps_the_level():
    closes = {"A": {"2024-03-01": 100, "2024-04-29": None}, "B": {"2024-03-01": 100, "2024-05-01": 110}}
    assert last_levels(history(closes, "2024-04-29,A,delisting,,,", last="2024-05-01"), 4) == [1000, 1000, 1000, 1100]


def test_one_removed_before_the_weighting_date_keeps_its_weight_with_no_shares():
    history({"A": {"2024-03-01": 100, "2024-04-01": None}}, "2024-04-01,A,delisting,,,", head=LATE)
    weights = indexctl.rebalance("test", DAY).weights
    assert weights["id", "weight", "index_shares"].rows() == [("A", 0.5, 0), ("B", 0.5, 1e7)]


def test_several_actions_on_one_day_apply_in_order():
    # 100 splits to 50, spins off 5 and pays 5 to leave 40; rights make that 30; then a dividend of 3 on 20 shares.
    rows = ["A,dividend,3,,", "A,rights,20,1,", "A,special_dividend,5,,", "A,spinoff,5,,", "A,split,,2,"]
    result = history({"A": moves(27)}, *rows, settings='rights = "take up"', last=DAY)
    assert result.events.filter(timing="open")["price_after"].to_list() == [50, 45, 40, 30]
    assert result.levels.row(-1)[1:3] == pytest.approx([(20 * 27 + 500) / 1.1, 1000])


def test_a_loss_at_a_stated_price_shares_the_days_divisor():
    result = history({"A": moves(None), "B": moves(80)}, "A,bankruptcy,0,,", "B,special_dividend,20,,")
    assert last_levels(result) == [500, 500]


def test_an_action_on_a_closed_day_applies_at_the_next_open():
    closes = {"A": {"2024-03-01": 100, "2024-04-01": 49}}
    result = history(closes, "2024-03-29,A,dividend,2,,", "2024-03-30,A,split,,2,", last="2024-04-01")
    assert result.levels.row(-1)[1:3] == pytest.approx([990, 1000])


@pytest.mark.parametrize(
    ("closes", "child", "expected"),
    [
        ({"A": moves(80), "X": {DAY: 40}}, "X", {"A": 5, "B": 5, "X": 2.5}),
        ({"A": moves(80)}, "B", {"A": 5, "B": 5}),
        ({"A": moves(None, 80), "X": {DAY: 40}}, "X", {"A": 5, "B": 5}),
        ({"A": moves(80), "X": {NEXT: 40}}, "X", {"A": 5, "B": 5}),
    ],
    ids=["joins", "is a member already", "parent is halted", "does not trade yet"],
)
def test_a_spin_offs_child(closes, child, expected):
    result = history(closes, f"A,spinoff,20,0.5,{child}", settings='spinoff = "add child"')
    assert (last_levels(result), shares(result)) == ([1000, 1000], expected)


@pytest.mark.parametrize(
    ("closes", "action"),
    [
        ({"B": moves(None)}, "B,merger,,2.5,X"),
        ({"B": moves(None)}, "B,merger,,1.25,A"),
        ({"A": moves(80, None)}, "A,merger,80,,"),
        ({}, "A,rights,90,1,"),
        ({"A": moves(70)}, "A,special_dividend,10,,"),
        ({"X": {DAY: 39}}, "X,dividend,1,,"),
    ],
)
def test_a_child_joins_at_its_value_when_it_or_its_parent_has_another_event_that_day(closes, action):
    settings = 'spinoff = "add child"\nrights = "take up"\nspecial_dividend = "keep weight"\nmerger = "add to acquirer"'
    result = history({"A": moves(80), "X": {DAY: 40}} | closes, "A,spinoff,20,0.5,X", action, settings=settings)
    assert result.levels["total_return"][-2:].to_list() == pytest.approx([1000, 1000])
    assert result.events.filter(cause="spinoff")["id", "price_after"].rows() == [("A", 80), ("X", 40)]


@pytest.mark.parametrize(("first", "second"), [("A", "B"), ("B", "A")])
def test_a_chain_of_mergers_on_one_day_passes_on_all_the_shares(first, second):
    closes = {"A": moves(None), "B": moves(None), "C": 100, "D": 100}
    result = history(
        closes, f"{first},merger,,1,{second}", f"{second},merger,,1,C", settings='merger = "add to acquirer"'
    )
    assert shares(result) == {"C": 7.5, "D": 2.5}


def test_a_delisting_and_a_bankruptcy_of_one_day_leave_at_the_stated_price():
    assert last_levels(history({"A": moves(None)}, "A,delisting,,,", "A,bankruptcy,0,,")) == [500, 500]
    with pytest.raises(indexctl.DataError, match="rows 1 and 2: A leaves on 2024-04-02 both at 0 and at 5"):
        history({"A": moves(None)}, "A,delisting,5,,", "A,bankruptcy,0,,")


def test_an_exit_after_the_indexs_holiday_counts_that_days_move_once():
    rise = {"2024-03-01": 100, "2024-03-29": 120}
    prices({"A": rise | {"2024-04-01": None}, "B": rise}, calendar="weekdays")
    table("actions", f"{ACTIONS};2024-04-01,A,merger,,1,B")
    assert last_levels(indexctl.backtest(methodology(EQUAL), MARCH, "2024-04-01")) == [1000, 1200]


@pytest.mark.parametrize(("closes", "dividend"), [([None, 100], []), ([98, 98], ["A,dividend,2,,"])])
def test_a_change_of_currency_moves_nothing(closes, dividend):
    table("securities", f"date,id,currency;2024-01-01,A,GBp;{DAY},A,USD")
    table("fx", "currency,usd_per_unit;GBP,1.25")
    result = history({"A": moves(*closes) | {"2024-03-01": 8000}}, *dividend)
    assert result.levels["total_return"][-2:].to_list() == pytest.approx([1000, 1000])


def test_a_holding_whose_currency_is_stated_late_is_an_error():
    table("securities", f"date,id,currency;2024-01-01,B,USD;{DAY},A,JPY")
    table("fx", "currency,usd_per_unit;JPY,0.01")
    with pytest.raises(indexctl.DataError, match=f"row 2: A has no currency before {DAY}"):
        history({})


def test_an_old_exchange_rate_is_a_warning():
    table("securities", "id,currency;A,EUR;B,USD")
    table("fx", f"date,currency,usd_per_unit;{MARCH},EUR,1")
    assert history({}, last="2024-04-04").warnings == []
    assert "EUR (up to 11 days)" in history({}, last="2024-04-08").warnings[0]


def test_a_split_that_the_closes_do_not_show_is_a_warning():
    assert f"A splits on {DAY}, but its close does not" in history({}, "A,split,,2,").warnings[0]
    assert history({"A": moves(50)}, "A,split,,2,").warnings == []


def test_one_share_each_needs_weights_by_price():
    with pytest.raises(indexctl.RulesError, match="holds the constituents by price"):
        history({"A": 300}, settings='index_shares = "one each"')


def test_a_child_leaves_at_the_next_review():
    result = history(
        {"A": moves(80), "X": {DAY: 40}}, "A,spinoff,20,0.5,X", settings='spinoff = "add child"', last=APRIL
    )
    assert (shares(result), result.reviews["turnover"][1]) == ({"A": 6.25, "B": 5}, 0.1)


@pytest.mark.parametrize(
    ("issuer", "ratio", "expected", "level"),
    [("A", "2", {"B": 5, "X": 10}, 1050), ("other", "2", {"B": 5}, 1000), ("A", "", {"B": 5}, 1000)],
    ids=["same issuer", "another issuer", "no ratio"],
)
def test_a_share_class_converts(issuer, ratio, expected, level):
    table("securities", f"id,issuer;A,A;X,{issuer}")
    closes = {"A": moves(None), "X": {"2024-03-01": 50, NEXT: 55}}
    result = history(closes, f"A,merger,,{ratio},X", settings='merger = "add to acquirer or surviving class"')
    assert (shares(result), last_levels(result)) == (expected, [1000, level])


def test_dividends_use_the_previous_days_rate_and_the_country_of_incorporation():
    table("securities", "id,currency,country,incorporation;A,EUR,US,DE")
    table("fx", f"date,currency,usd_per_unit;2024-01-01,EUR,1;{DAY},EUR,2")
    table("withholding", f"date,country,rate;2020-01-01,US,.3;2020-01-01,DE,.5;{DAY},DE,.2")
    assert history({}, "A,dividend,10,,", last=DAY).levels.row(-1)[1:4] == pytest.approx([1500, 1550, 1540])


def test_no_withholding_rate_is_a_warning():
    result = history({}, "A,dividend,2,,")
    assert result.levels["net_return"][-1] == result.levels["total_return"][-1]
    assert "No withholding rate" in result.warnings[0]


def test_a_cap_check_runs_on_drifted_weights():
    settings = 'recap = { day = "second trading day", steps = ["s2"] }'
    head = MONTHLY + 'schedule.months = ["March"]\n'
    result = history({"A": moves(300, 330)}, settings=settings, head=head, steps=(EQUAL, "cap = { max = 0.6 }"))
    assert (shares(result), last_levels(result)) == ({"A": 4, "B": 8}, [2000, 2120])


def test_a_backtest_that_starts_early_stands_at_the_base_level_on_the_base_date():
    result = history({"A": moves(150)}, settings=f"base_date = {DAY}\nbase_level = {{ price = 100, total = 200 }}")
    assert result.levels.row(0)[1:4] == pytest.approx([80, 160, 160])


@pytest.mark.parametrize("kind", ["dividend", "special_dividend", "spinoff"])
def test_a_distribution_at_the_price_names_its_row(kind):
    with pytest.raises(indexctl.DataError, match=rf"actions.parquet, row 2: the {kind} of A .* close of 100"):
        history({}, "B,dividend,1,,", f"A,{kind},100,,")


def test_turnover_is_against_the_drifted_weights():
    market(lettered(100, 100))
    prices({"A": moves(300), "B": 100})
    for step, turnover in ((EQUAL, 0.25), (BY_SIZE, 0)):
        assert indexctl.backtest(methodology(step), MARCH, APRIL).reviews["turnover"][1] == turnover


def random_market(seed):
    """Twelve securities whose prices move only as their actions imply."""
    random, days = np.random.default_rng(seed), Calendar("XNYS").between(day("2024-04-01"), day("2024-06-28"))
    closes, rows = {security: {"2024-03-01": 100.0} for security in "ABCDEFGHIJKL"}, []
    for today in days:
        security = str(random.choice(list("ABCDEFGHIJKL")))
        close = list(closes[security].values())[-1]
        if close is None:
            continue
        choices = [
            (f"dividend,{close / 50},,", close * 0.98),
            (f"special_dividend,{close / 10},,", close * 0.9),
            (f"spinoff,{close / 5},,", close * 0.8),
            ("split,,3,", close / 3),
            (f"rights,{close / 2},1,", close * 0.75),
            *([("merger,1,0.5,A", None), ("delisting,,,", None)] if security > "H" else []),
        ]
        row, closes[security][str(today)] = choices[random.integers(len(choices))]
        rows.append(f"{today},{security},{row}")
    choose = random.choice
    settings = (
        f'split = "{choose(["keep weight", "divisor"])}"\nrights = "{choose(["keep weight", "divisor", "take up"])}"\n'
        f'special_dividend = "{choose(["keep weight", "divisor"])}"\nmerger = "{choose(["remove", "add to acquirer"])}"'
    )
    steps = ('select = { by = "close", count = 7, buffer = { stay = 8 } }', 'weigh = { by = "close" }')
    return history(closes, *rows, settings=settings, last="2024-06-28", head=LATE, steps=steps)


@pytest.mark.parametrize("seed", range(10))
def test_actions_alone_never_move_the_total_return_and_the_ledger_explains_every_divisor(seed):
    result = random_market(seed)
    assert result.levels["total_return"].to_list() == pytest.approx([1000] * result.levels.height, rel=1e-12)
    events = result.events.drop_nulls("divisor_after")
    assert events["divisor_before"][1:].to_list() == events["divisor_after"][:-1].to_list()
    for today, divisor in result.levels["date", "divisor"].rows()[1:]:
        so_far = events.filter((pl.col("date") < today) | ((pl.col("date") == today) & (pl.col("timing") == "open")))
        assert so_far["divisor_after"][-1] == divisor


@pytest.mark.parametrize("seed", range(3))
def test_a_backtests_files_equal_those_of_reviews_run_one_by_one(desk, seed):
    random_market(seed)
    desk(f"backtest --index test --from {MARCH} --to 2024-06-27 --no-report")
    for asof in ("2024-04-10", "2024-05-10", "2024-06-10"):
        assert percents(indexctl.rebalance("test", asof, out="out"))
    desk("levels --index test --asof 2024-06-27")
    files = [path for path in Path("backtests").rglob("*") if path.suffix in (".csv", ".parquet")]
    assert len(files) == 17
    assert all(path.read_bytes() == Path("out", *path.parts[1:]).read_bytes() for path in files)
