"""A review under way: who is still in play, what they weigh, and what has been recorded."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple, assert_never

import numpy as np

from indexctl.errors import RulesError
from indexctl.market.arrays import Floats, Ints, Mask, Texts, Values, group_codes, texts
from indexctl.market.measures import last_days
from indexctl.market.schema import months_for_days
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.nodes import FX, MARKET_CAP, BuiltinName, Column, Lookup, Measure, Node
from indexctl.methodology.rules import Rules
from indexctl.review.amounts import restatement
from indexctl.review.computations import ACROSS_PEERS
from indexctl.review.context import Context
from indexctl.review.evaluation import Evaluator
from indexctl.review.inputs import Inputs
from indexctl.review.look_back import earlier_values, input_name
from indexctl.review.peers import Peers
from indexctl.review.ranking import in_order, present, sort_key
from indexctl.review.record import Criterion, LimitLog, Outcome, Record, Shown, StepLog
from indexctl.words import listed

_REVIEW_COLUMNS = ("selected", "step", "outcome", "weight", "status", "tranche")
_STEP_COLUMN = re.compile(r"step[0-9]+(?:_(?P<what>.+))?")
_CRITERION_OR_SEEN = re.compile(r"met[0-9]+|saw_.*")
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


class TextTest(NamedTuple):
    """A column of text, and the values that a condition looks for in it."""

    column: Column
    wanted: tuple[str, ...]


class _TiebreakKey(NamedTuple):
    pass


class _GroupsKey(NamedTuple):
    column: Column


class ReviewState:
    """A review between two steps. Arrays run over the snapshot's universe.

    A step reads formulas with `value`, `condition`, `ordered` and `grouped_by`, records its own figures with `put`,
    and ends with `finish`. Once there are weights, those in play sum to 1 and all others are missing.
    `step_columns` are the names that this methodology's steps may `put`.
    """

    def __init__(self, rules: Rules, snapshot: Snapshot, context: Context, step_columns: Collection[str]) -> None:
        self._step_columns = {"", "weight", *step_columns}
        self.rules, self.snapshot, self.context = rules, snapshot, context
        self.size = snapshot.size
        self.inputs = Inputs(snapshot)
        self.in_play: Mask = np.ones(self.size, bool)
        self.included: Mask = np.zeros(self.size, bool)  # by the committee, so no step puts them out
        self.excluded: Mask = np.zeros(self.size, bool)
        self.weight: Floats | None = None
        self.benchmark_weight: Floats = np.full(self.size, np.nan)  # until an `optimise` step has a benchmark
        self.tranche: Ints = np.ones(self.size, np.int64)
        self.defined: dict[str, Values] = {}
        self.warnings: list[str] = []
        self.text_tests: list[TextTest] = []
        self.emptied: RulesError | None = None  # why this review picks nobody
        self.limits: list[Callable[[Floats], LimitLog | None]] = []  # each measures the final weights
        self.tickers: Texts = snapshot.column("securities", "ticker")
        self.tiebreak: Ints = snapshot.remember(_TiebreakKey(), self._tiebreak)
        self.record = Record(
            snapshot.currency,
            {"id": snapshot.ids, "ticker": self.tickers, "name": snapshot.column("securities", "name")},
        )
        self.log = StepLog(0, "", "")
        self.final: bool | None = None  # as the step under way states it
        self._known: dict[Node, Values] = {}  # within one step
        self._proxies: dict[Node, Values] = {}

    def _tiebreak(self) -> Ints:
        """The larger market cap first, then the lower id."""
        order = np.argsort(sort_key(self.snapshot.market_cap, highest_first=True), kind="stable")
        place = np.empty(self.size, np.int64)
        place[order] = np.arange(self.size)
        return place

    def begin(self, name: str, verb: str, final: bool | None = None) -> None:
        self.final = final
        self.log = StepLog(len(self.record.steps) + 1, name, verb, int(np.count_nonzero(self.in_play)))
        self._known = {}

    def value(self, node: Node) -> Values:
        # A kept evaluator would make a cycle, and a sweep's finished states would pile up until it was collected.
        return Evaluator(self.size, self._look_up, self._known)(node)

    def value_among(self, node: Node, pool: Mask) -> Values:
        """A formula's values as they would be with only those of `pool` in play."""
        with self.seeing(pool):
            return self.value(node)

    @contextmanager
    def seeing(self, pool: Mask) -> Iterator[None]:
        """For a while, have formulas take those of `pool` to be in play."""
        in_play, known = self.in_play, self._known
        self.in_play, self._known = pool, {}
        try:
            yield
        finally:
            self.in_play, self._known = in_play, known

    def everyone(self, outcome: Outcome) -> Values:
        """An outcome for each security in play."""
        return self.in_play.astype(np.uint8) * np.uint8(outcome)

    def finish(self, outcomes: Values, weight: Floats | None = None) -> None:
        """Apply a step's outcomes. Once there are weights, those of the securities left are scaled to sum to 1."""
        outcomes[self.included & (outcomes >= Outcome.FAILED)] = Outcome.INCLUDED
        before, self.in_play = self.in_play, (outcomes > Outcome.ABSENT) & (outcomes < Outcome.FAILED)
        if not self.in_play.any():
            problem = f"no security is left of {self.named(before)}. Loosen this step, or check its data."
            self.emptied = self.emptied or self.unmet(problem)
            # Until its tranches have joined, an older one may yet fill the index.
            has_held_over = any(step.role.holds_over for step in (*self.record.steps, self.log))
            if self.rules.tranche_count == 1 or has_held_over:
                raise self.emptied
        self.log.left = int(np.count_nonzero(self.in_play))
        self.record.steps.append(self.log)
        self.put("", outcomes)
        if weight is None and self.weight is not None and self.log.left < self.log.entered:
            weight = self.weight / self.weight[self.in_play].sum()
        if weight is not None:
            self.weight = np.where(self.in_play, weight, np.nan)
            self.put("weight", self.weight)

    def put(self, what: str, values: Values) -> None:
        """Record one of the step's own figures."""
        if what not in self._step_columns:
            raise ValueError(f"The step `{self.log.verb}` records '{what}', which is not among its effect's `columns`.")
        self._put(self.log.column(what), values)

    def _put(self, column: str, values: Values) -> None:
        self.record.columns[column] = values
        self.record.step_columns.add(column)

    def is_reserved(self, name: str) -> bool:
        """Whether the record may need a name for itself. A user's value of that name is kept as `stepN_saw_NAME`."""
        if match := _STEP_COLUMN.fullmatch(name):
            what = match["what"] or ""
            return what in self._step_columns or bool(_CRITERION_OR_SEEN.fullmatch(what))
        return name in _REVIEW_COLUMNS

    def unmet(self, problem: str) -> RulesError:
        return RulesError(f"{self.rules.index} on {self.snapshot.day}, at the step '{self.log.name}': {problem}")

    def named(self, securities: Mask) -> str:
        return listed(self.tickers[securities].tolist(), 5)

    def positive(self, node: Node, purpose: str, among: Mask | None = None) -> Floats:
        """A formula's values, which must be above zero for everyone in play."""
        values = self.value(node)
        bad = (self.in_play if among is None else among) & ~(values > 0)
        if bad.any():
            shown = (
                f"{t} ({'missing' if np.isnan(v) else f'{v:g}'})"
                for t, v in zip(self.tickers[bad], values[bad], strict=True)
            )
            raise self.unmet(
                f"`{node.text}` must be above zero {purpose}, but is not for {listed(shown, 5)}. "
                f'Correct their data, or screen them out in an earlier step: keep = "{node.text} > 0"'
            )
        return values

    def groups(self, nodes: Sequence[Node]) -> Ints:
        """A number for each security, the same for those that agree on every formula."""
        combined = np.zeros(self.size, np.int64)
        for at, node in enumerate(nodes):
            values = self.value(node)
            if node.op == "column":
                codes = self.snapshot.remember(_GroupsKey(node.value), partial(group_codes, values))
            else:
                codes = group_codes(values)
            combined = group_codes(combined * (codes.max() + 1) + codes) if at else codes
        return combined

    def grouped_by(self, formulas: Sequence[str]) -> tuple[Ints, list[Shown]]:
        nodes = [self.rules.formula(formula) for formula in formulas]
        return self.groups(nodes), [self.show(node) for node in nodes]

    def group_name(self, groups: Sequence[Shown], security: int) -> str:
        return " / ".join(str(self.record.columns[g.column][security]) or f"no {g.label}" for g in groups)

    def ordered(self, keys: Sequence[str], groups: Ints, among: Mask) -> Ints:
        """The places in the universe of those `among`, by group and then by the keys, which go on record."""
        order = self.rules.order(keys)
        self.log.values += [shown for node, _ in order if (shown := self.show(node)) not in self.log.values]
        return in_order([sort_key(self.value(node), highest) for node, highest in order], groups, among, self.tiebreak)

    def show(self, node: Node) -> Shown:
        """Put a formula's values on record."""
        values, columns, name = self.value(node), self.record.columns, node.text
        stored = columns.get(name, values)
        if self.is_reserved(name) or not (stored is values or np.array_equal(stored, values, values.dtype == float)):
            name = self.log.column(f"saw_{name}")
        columns[name] = values
        return Shown(name, node.label or node.text, node.unit)

    def condition(self, formula: str) -> tuple[Mask, Mask]:
        """Who meets a condition, and who fails it only for lack of a value. Its parts go on record."""
        node = self.rules.formula(formula)
        fails_with_values = np.zeros(self.size, bool)
        for part in _parts(node):
            criterion = self._criterion(part)
            self.log.criteria.append(criterion)
            has_values = np.ones(self.size, bool)
            for shown in criterion.values:
                has_values &= present(self.record.columns[shown.column])
            fails_with_values |= ~self.value(part) & has_values
        return self.value(node), ~self.value(node) & ~fails_with_values

    def _criterion(self, node: Node) -> Criterion:
        column = self.log.column(f"met{len(self.log.criteria) + 1}")
        self._put(column, self.value(node))
        if node.op != "compare":
            parts = {part.text: part for part in node.named_parts() if part.kind != "history"}
            return Criterion(column, node.text, [self.show(part) for part in parts.values()])
        (left, right), operator = node.args, node.value
        if left.is_constant and operator in _MIRRORED:
            left, right, operator = right, left, _MIRRORED[operator]
        if not right.is_constant:
            return Criterion(column, node.text, [self.show(left), self.show(right)], operator)
        threshold = list(right.value) if right.kind == "list" else right.value
        if left.op == "column" and left.kind == "text":
            self.text_tests.append(TextTest(left.value, right.value if right.kind == "list" else (right.value,)))
        return Criterion(column, node.text, [self.show(left)], operator, threshold)

    def _look_up(self, op: Lookup, node: Node) -> Values:
        match op:
            case "builtin":
                return self._builtin(node.value)
            case "column":
                return self._column(node)
            case "earlier":
                values = earlier_values(self.rules, self.snapshot, node.value, self.in_play)
                return self.inputs.earlier(input_name(node.value), values)
            case "stated":
                return self.inputs.stated(node.value)
            case "defined":
                return self.defined[node.value]
            case "member":
                return self.context.parents[node.value].member
            case "member_weight":
                return self.context.parents[node.value].weight
            case "drifted_weight":
                return self.inputs.drifted_weights(node.value, self.context.parents[node.value])
            case "previous":
                return self._previous(node)
            case "was_member":
                return self.context.siblings.get(node.value, np.zeros(self.size, bool))  # a launch has none
            case "named_series":
                return self.inputs.series_value(node.value)
            case "series":
                raise ValueError(f"The daily series {node.text} has no window.")
            case "proxy":
                return self._proxy(node)
            case "measure":
                self._require_rates(node.value, self.in_play)
                if levels := self.context.levels.get(node.value.against):
                    return self.inputs.beta(node.value, levels, node.text)
                return self.inputs.measure(node.value, node.text)
            case "peers":
                return self._across_peers(node)

    def _previous(self, node: Node) -> Values:
        kind = self.rules.formula(node.value).kind
        blank = texts(self.size) if kind == "text" else np.full(self.size, False if kind == "condition" else np.nan)
        memory = self.context.memory
        if memory is None:
            return blank
        if node.value in memory and memory[node.value].values.dtype == blank.dtype:
            return memory[node.value].over(self.snapshot.ids)
        warning = (
            f"{node.text} is missing for every security, as at a launch: the last review kept no such field. "
            "It was made under other rules, or was given as a list of holdings."
        )
        if warning not in self.warnings:
            self.warnings.append(warning)
        return blank

    def _column(self, node: Node) -> Values:
        factors = restatement(self.rules, self.snapshot, node.value, self.in_play) if node.kind == "number" else None
        return self.inputs.column(node.value) if factors is None else self.inputs.restated(node.value, factors)

    def _across_peers(self, node: Node) -> Floats:
        pool = self.in_play
        if "over" in node.options:
            pool = self.value(node.options["over"][0])
            if node.reads & {MARKET_CAP, FX}:
                self.snapshot.require_rates(pool, self.snapshot.day)
            for measure in sorted(node.measures, key=repr):
                self._require_rates(measure, pool)
        if "among" in node.options:
            pool = pool & self.value(node.options["among"][0])
        values, *others = [self.value(arg) for arg in node.args] or [pool]  # count() counts the pool itself
        groups = self.groups(node.options.get("within", ()))
        order = [self.value(key) for key in node.options.get("by", ())]
        peers = Peers(values, groups, pool, self.tiebreak, node.value.highest_first, order)
        return ACROSS_PEERS[node.value.function](peers, *others)

    def _require_rates(self, measure: Measure, needed: Mask) -> None:
        snapshot = self.snapshot
        if not measure.reads("traded_value"):
            return
        if measure.days:  # one that has all its days did not need the rates before them
            oldest = last_days(snapshot, "traded_value", measure.closes_needed)[0]
            needed = needed & np.isnan(oldest)
        months = measure.months + measure.months_ago or months_for_days(measure.days)
        snapshot.require_rates(needed, snapshot.window(months)[0])

    def _builtin(self, name: BuiltinName) -> Values:
        match name:
            case "id":
                return self.snapshot.ids
            case "class_shares" | "free_float":  # no table has the column, or it would have been read instead
                return np.full(self.size, np.nan)
            case "close" | "float_shares":
                return self.inputs.builtin(name)
            case "market_cap" | "float_market_cap" | "fx":
                self.snapshot.require_rates(self.in_play, self.snapshot.day)
                return self.inputs.builtin(name)
            case "weight":
                assert self.weight is not None  # the loader checks the order of steps
                return self.weight
            case "incumbent":
                return self.context.incumbent
            case "current_weight":
                held = self.context.current_weight
                return np.zeros(self.size) if held is None else held
            case "benchmark_weight":
                return self.benchmark_weight
            case "in_older_tranche":
                return self.context.older_tranche > 0
        assert_never(name)

    def _proxy(self, node: Node) -> Values:
        """A proxy stands in for a column, so it sees the whole universe, whichever step uses it."""
        if node not in self._proxies:
            self._proxies[node] = self.value_among(node.args[0], np.ones(self.size, bool))
        return self._proxies[node]


def _parts(node: Node) -> Iterator[Node]:
    """The parts that `and` and `or` join, looking into fields that are themselves conditions."""
    pending, seen = [node], set()
    while pending:
        part = pending.pop()
        if part in seen:
            continue
        seen.add(part)
        if part.op in ("and", "or", "field"):
            pending += reversed(part.args)
        else:
            yield part
