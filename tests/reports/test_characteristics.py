"""Characteristics of a set of weights, on figures small enough to check by hand."""

import numpy as np

from indexctl.market.traits import Traits
from indexctl.reports.characteristics import characteristics, in_words

NAN = np.nan


def described(weights, market_cap, earnings_yield, dividend_yield):
    arrays = [np.array(each, float) for each in (market_cap, earnings_yield, dividend_yield, dividend_yield)]
    return list(in_words(characteristics(np.array(weights, float), Traits(*arrays, ())), "USD").values())


def test_each_figure():
    found = described([5, 3, 2, 0], [100, 200, 600, 9], [0.1, 0.05, -0.2, 1], [0.02, 0, 0.05, 1])
    # The P/E is 0.8 / (0.5 * 0.1 + 0.3 * 0.05), and the effective number 1 / (0.25 + 0.09 + 0.04).
    assert found == ["3", "$230.00", "$200.00", "12.3", "20.0%", "2.00%", "50.00%", "100.00%", "2.6"]


def test_a_figure_says_how_much_of_the_weight_it_rests_on():
    found = described([0.6, 0.4], [100, NAN], [NAN, NAN], [NAN, NAN])
    assert found[1:6] == ["$100.00 (on 60%)", "$100.00 (on 60%)", "–", "–", "–"]


def test_the_ten_largest_of_twenty_and_no_holdings_at_all():
    assert described([1] * 20, *[[1] * 20] * 3)[6:] == ["5.00%", "50.00%", "20.0"]
    assert described([0], [1], [1], [1])[:3] == ["0", "–", "–"]
