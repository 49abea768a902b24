"""The optimiser's numerical core, on problems small enough to check by hand."""

from dataclasses import replace

import numpy as np
import pytest

from indexctl.errors import RulesError
from indexctl.review.optimiser import programme, solver
from indexctl.review.optimiser.problem import (
    AverageLimit,
    GroupLimit,
    HighestScore,
    LeastDistance,
    LeastRisk,
    Problem,
    Reason,
    SecurityLimit,
    SolverError,
    TrackingErrorLimit,
    TurnoverLimit,
)
from indexctl.review.optimiser.risk import RiskModel
from indexctl.review.optimiser.solver import solve


def floats(*values):
    return np.array(values, dtype=float)


def near(*values):
    return pytest.approx(values, abs=1e-9)


def unrelated(*volatilities):
    return RiskModel(np.zeros((len(volatilities), 0)), floats(*volatilities) ** 2)


def nearest(centre, *limits, **more):
    count = len(centre)
    return Problem(tuple("ABCDEF"[:count]), np.ones(count, bool), LeastDistance(floats(*centre)), limits, **more)


def least_variance(risk, *limits):
    zeros = np.zeros(len(risk.specific))
    return replace(nearest(zeros, *limits), objective=LeastRisk(risk, zeros))


def cap(most, count=3, **more):
    return SecurityLimit("cap", np.zeros(count), np.full(count, most), **more)


def turnover(current, most, *ladder):
    rungs = tuple(TurnoverLimit("turnover", floats(*current), rung) for rung in ladder)
    return TurnoverLimit("turnover", floats(*current), most, ladder=rungs)


def refusal(problem):
    with pytest.raises(RulesError) as caught:
        solve(problem)
    assert caught.value.exit_code == 4
    return str(caught.value)


def test_two_unrelated_stocks_get_80_and_20():
    solution = solve(least_variance(unrelated(0.1, 0.2)))
    assert solution.weights == near(0.8, 0.2)
    assert solution.objective == pytest.approx(0.008**0.5)


def test_the_nearest_weights_under_a_cap():
    solution = solve(nearest((0.5, 0.3, 0.2), cap(0.4)))
    assert solution.weights == near(0.4, 0.35, 0.25)
    assert solution.weights[0] == 0.4
    assert solution.reasons == (Reason.AT_CAP, Reason.FREE, Reason.FREE)
    [row] = solution.outcomes[0].rows
    # The distance is the root of 1.5 times what the cap takes from A.
    assert (row.label, row.binds, row.cost) == ("A", "upper", pytest.approx(1.5**0.5))


def test_a_turnover_limit_is_raised_until_the_cap_can_be_met():
    ladder = turnover((1, 0, 0), 0.1, *(0.1 + 0.05 * step for step in range(1, 10)))
    solution = solve(nearest((1 / 3, 1 / 3, 1 / 3), cap(0.7), ladder))
    assert solution.weights == near(0.7, 0.15, 0.15)
    assert (solution.outcomes[1].rung, solution.outcomes[1].limit.upper) == (4, pytest.approx(0.3))


@pytest.mark.parametrize("short", [1e-4, 1e-6, 1e-7, 1e-8])
def test_a_rung_that_only_just_fails_is_passed_over(short):
    solution = solve(nearest((0.4, 0.3, 0.3), cap(0.7), turnover((1, 0, 0), 0.3 - short, 0.35)))
    assert solution.weights == near(0.65, 0.175, 0.175)


def test_a_ladder_that_did_not_help_comes_back_down():
    limits = turnover((0.4, 0.3, 0.3), 0.1, 0.2, 0.3), cap(0.3, ladder=(cap(0.35), cap(0.5)))
    assert [outcome.rung for outcome in solve(nearest((0.5, 0.3, 0.2), *limits)).outcomes] == [0, 1]


def test_replacing_holdings_that_left_is_turnover():
    # A fifth of the index has left the problem, and C may no longer be held.
    problem = nearest((0.2, 0.8, 0), turnover((0.4, 0.3, 0.1), 0.2, 0.3))
    solution = solve(replace(problem, eligible=np.array([True, True, False])))
    assert solution.weights == near(0.4, 0.6, 0)
    assert solution.outcomes[0].rung == 1
    assert solution.reasons == (Reason.HELD_BY_TURNOVER, Reason.FREE, Reason.NOT_ELIGIBLE)


def test_the_least_holding_drops_then_holds_the_rest_up():
    carbon = AverageLimit("carbon", floats(0, 0, 1, 1, 0), upper=1)
    solution = solve(nearest((0.6, 0.25, 0.11, 0.04, 0), carbon, least_holding=0.1))
    assert solution.weights == near(0.6 + 0.04 / 3, 0.25 + 0.04 / 3, 0.11 + 0.04 / 3, 0, 0)
    assert solution.reasons[3:] == (Reason.DROPPED, Reason.NOT_WORTH_HOLDING)


def test_the_least_holding_does_not_drop_a_security_with_a_floor():
    floor = SecurityLimit("floor", floats(0, 0, 0.02), np.ones(3))
    solution = solve(nearest((0.6, 0.4, 0), floor, least_holding=0.1))
    assert solution.weights == near(0.55, 0.35, 0.1)
    assert solution.reasons[2] == Reason.AT_LEAST_HOLDING
    assert solution.least_holding.binds


def test_a_conflict_that_the_least_holding_causes_says_so():
    message = refusal(nearest((0.48, 0.48, 0.04), cap(0.49), least_holding=0.1))
    assert "after the least holding has dropped 1 of 3 securities" in message
    assert "the cap of A from 49% to 50%" in message
    assert "largest weight is 50%" in refusal(nearest((0.5, 0.5), least_holding=0.6))


def test_weights_that_need_no_change_get_no_dust():
    solution = solve(nearest((0.5, 0.3, 0.2, 0), cap(0.5, 4)))
    assert solution.weights == near(0.5, 0.3, 0.2, 0)
    assert solution.weights[3] == 0


def test_a_cap_that_leaves_one_answer():
    assert solve(nearest((0.7, 0.2, 0.1, 0), cap(0.25, 4))).weights.tolist() == [0.25] * 4


def test_the_highest_score_within_a_tracking_error():
    limit = TrackingErrorLimit("tracking error", unrelated(0.3, 0.4), floats(0.5, 0.5), 0.05)
    solution = solve(replace(nearest((0, 0), limit), objective=HighestScore(floats(3, 1))))
    assert solution.weights == near(0.6, 0.4)
    assert solution.outcomes[0].cost == pytest.approx(4, rel=1e-5)


def test_duplicates_share_their_weight_equally():
    risk = RiskModel(floats(0.1, 0.1, 0.5)[:, None], floats(0.0025, 0.0025, 0.0025))
    solution = solve(least_variance(risk))
    assert solution.weights == near(0.5, 0.5, 0)
    assert solution.reasons[2] == Reason.NOT_WORTH_ITS_RISK


def test_a_conflict_names_only_its_limits_and_how_far_each_must_move():
    sectors = GroupLimit("sectors", ("Energy", "Other"), np.array([0, 1, 1]), floats(0.5, 0), floats(1, 1))
    carbon = AverageLimit("carbon", floats(300, 100, 100), upper=180)
    assert refusal(nearest((0.5, 0.3, 0.2), cap(0.9), sectors, carbon)).splitlines() == [
        "the limits 'sectors' and 'carbon' cannot hold together with the securities that may be held (3). "
        "Any one of these changes is enough:",
        "  - loosen 'sectors' by 10 points: the floor of Energy from 50% to 40%",
        "  - loosen 'carbon' by 20: its cap from 180 to 200",
    ]


def test_two_separate_conflicts_are_not_promised_one_cure():
    message = refusal(nearest((0.5, 0.3, 0.2), cap(0.3), AverageLimit("carbon", floats(3, 2, 2), upper=1)))
    assert "the limit 'cap' cannot be met" in message
    assert "no single change is enough" in message


def test_the_end_of_a_ladder_is_a_conflict():
    message = refusal(nearest((1, 0, 0), cap(0.7), turnover((1, 0, 0), 0.1, 0.2)))
    assert "even at the end of every ladder" in message
    assert "loosen 'turnover' by 10 points: its cap from 20% to 30%" in message


def test_a_missing_limit_is_not_taken_for_none():
    floor = SecurityLimit("floor", floats(0, np.nan), np.ones(2))
    assert "'floor' is missing or infinite for B" in refusal(nearest((0.5, 0.5), floor))


@pytest.mark.parametrize("iterations", [1, 3, 5])
def test_an_early_stop_is_an_error_and_climbs_no_ladder(monkeypatch, iterations):
    monkeypatch.setattr(programme, "MOST_ITERATIONS", iterations)
    with pytest.raises(SolverError, match="stopped early"):
        solve(nearest((0.5, 0.3, 0.2), cap(0.4, ladder=(cap(1),))))


def test_an_answer_that_breaks_a_limit_is_an_error(monkeypatch):
    def wrong(problem, **options):
        return replace(programme.optimise(problem, **options), weights=floats(0.5, 0.3, 0.2))

    monkeypatch.setattr(solver, "optimise", wrong)
    with pytest.raises(SolverError, match=r"'cap' is broken by 0\.1 for A"):
        solve(nearest((0.5, 0.3, 0.2), cap(0.4)))


def test_the_figure_that_a_conflict_suggests_is_enough():
    assert "the cap of A from 30% to 33.3334%" in refusal(nearest((0.5, 0.3, 0.2), cap(0.3)))
    assert solve(nearest((0.5, 0.3, 0.2), cap(0.333334))).weights == near(0.333334, 0.333334, 0.333332)
