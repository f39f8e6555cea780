"""The host's side of the final fit's program: from drafts to its arrays, and from those to fits."""

from dataclasses import replace
from functools import lru_cache
from itertools import count
from typing import Any, NamedTuple

import jax
import numpy as np

from srjax.expressions.grammar import Grammar
from srjax.expressions.host import host, on_one
from srjax.expressions.interpreter import Sequential
from srjax.expressions.operators import OPERATORS, POW
from srjax.expressions.prefix import POWER, Operators, Prefix, encode
from srjax.fitting.final.drafts import TUNING_ROWS, Draft, Fitted, Work
from srjax.fitting.final.program import Encoded, RowTuner, SharedRows
from srjax.fitting.parameters import Kind
from srjax.fitting.space import SearchSpace
from srjax.fitting.steps import Call, Steps, called
from srjax.fitting.table import Table, mean_and_spread

_EVALUATIONS = 24
_ROW_COUNTS = (384, 1024, 3072, TUNING_ROWS)
_MOST_VALUES = 2**24  # nodes times rows


class _Room(NamedTuple):
    """What a compiled program can hold. It starts where most models fit, and doubles if one does not."""

    nodes: int
    parameters: int

    def grown_to(self, needed: "_Room") -> "_Room":
        pairs = zip(self, needed, strict=True)
        return _Room(*(next(own << k for k in count() if own << k >= least) for own, least in pairs))


class Fitter:
    """With `powers`, quotients and roots are powers, as in the default search. Without, trees stay."""

    def __init__(self, table: Table, space: SearchSpace, operators: Operators, *, powers: bool) -> None:
        self.table, self.space, self.operators, self.powers = table, space, operators, powers
        self.grammar = final_grammar(operators, powers)
        self.columns = next(16 << 2 * k for k in count() if 16 << 2 * k >= len(space.columns))
        is_rough = len(space.table.X) < len(table.X) or space.dtype != np.float64
        self.tunes = powers or is_rough  # whether inner constants are tuned
        nodes = 128 if powers else 512
        few_columns = self.columns == 16
        # By whether the program tunes. A large table and the paper's algorithms need the other.
        self.rooms = {
            True: _Room(nodes, 40 if few_columns else 80),
            False: _Room(nodes, 20 if few_columns else 64),
        }
        head = table.head(TUNING_ROWS)
        self.moments = [mean_and_spread(y, head.weights) for y in head.Y.T]
        self._first_rows: dict[tuple[int, int], SharedRows] = {}

    def upcoming(self) -> list[Call]:
        """Calls of the programs that most fits need."""
        works = [Work.TUNE] * self.tunes + [Work.SOLVE] * (not self.tunes or len(self.table.X) > TUNING_ROWS)
        blank, rows = Draft(0, ()), min(len(self.table.X), _ROW_COUNTS[0])
        prefix = encode((), self.grammar.operators, None)
        return [
            self._call(blank, prefix, self.rooms[work != Work.SOLVE], slice(0, rows), work) for work in works
        ]

    def fitted(self, draft: Draft, rows: int, work: Work) -> Steps[Fitted]:
        """To the table's first rows."""
        prefix = encode(draft.features, self.grammar.operators, None)
        room = self.rooms[work != Work.SOLVE].grown_to(self._needs(draft, prefix))
        block, fitted = self._block(room), None
        rows = min(rows, len(self.table.X), rows if work == Work.SOLVE else block)
        for start in range(0, rows, block):
            part = slice(start, min(start + block, rows))
            (tuned,) = yield from called([self._call(draft, prefix, room, part, work)])
            new = self._fitted(draft, prefix, tuned, part.stop - start)
            fitted = _merged(fitted, new) if fitted else new
        assert fitted is not None
        return fitted

    def _needs(self, draft: Draft, prefix: Prefix) -> _Room:
        tunable = np.count_nonzero([abs(prefix.scale) != 1, prefix.shift != 0, prefix.exponent % 0.5 != 0])
        parameters = 2 + len(draft.features) + (0 if draft.pinned is None else int(tunable))  # one is spare
        return _Room(len(prefix.code), parameters)

    def _block(self, room: _Room) -> int:
        """The rows of one call."""
        wanted = next(each for each in _ROW_COUNTS if each >= min(self.space.room, TUNING_ROWS))
        fitting = [each for each in _ROW_COUNTS if each <= wanted and each * room.nodes <= _MOST_VALUES]
        return max(fitting, default=_ROW_COUNTS[0])

    def _call(self, draft: Draft, prefix: Prefix, room: _Room, part: slice, work: Work) -> Call:
        block, spare = self._block(room), room.nodes - len(prefix.code)
        constants = np.c_[np.array(prefix[1:]), np.tile([[1.0], [0.0], [1.0]], spare)]
        pinned = np.isin(np.abs(constants), list(draft.pinned or ())) | (draft.pinned is None)
        offset, _, spread = self._units(draft)
        target = (self.table.Y[part, draft.output] - offset) / spread * np.sqrt(self.table.weights[part])
        fields = np.pad(prefix.code, (0, spare)), constants, pinned, np.bool_(draft.has_intercept)
        model = Encoded._make([*fields, np.pad(target, (0, block - len(target)))])
        interpreter = Sequential(self.grammar.operators, True)
        program = RowTuner(self.grammar, interpreter, room.parameters, work != Work.SOLVE)
        evaluations = np.int32(_EVALUATIONS if work == Work.TUNE else 1)
        return Call(program, "tuned", (model, self._rows(part, block), evaluations))

    def _rows(self, part: slice, room: int) -> SharedRows:
        if part.start == 0 and (part.stop, room) in self._first_rows:
            return self._first_rows[part.stop, room]
        space, table = self.space, self.table
        X, weights, probes = table.X[part], table.weights[part], space.columns[:, space.rows :]
        columns = np.ones((self.columns, room + probes.shape[1]))
        values = space.in_search_units(Table(X, table.Y[part], weights)).X.T
        columns[1 : 1 + len(values), :room] = (
            values if len(X) == room else values[:, np.arange(room) % len(X)]
        )
        columns[: len(probes), room:] = probes
        plain = np.isin(np.arange(self.columns), range(1, 1 + X.shape[1]))
        root_weights = np.pad(np.sqrt(weights), (0, room - len(X)))
        rows = SharedRows._make([columns, root_weights, np.float64(len(X)), plain])
        with jax.enable_x64(True):
            rows = jax.device_put(rows, on_one(host()))
        if part.start == 0:
            self._first_rows[part.stop, room] = rows
        return rows

    def _units(self, draft: Draft) -> tuple[float, float, float]:
        """What is subtracted from the target, its mean, and what it is divided by."""
        mean, spread = self.moments[draft.output]
        return mean * draft.has_intercept, mean, spread or abs(mean) or 1.0

    def _fitted(self, draft: Draft, start: Prefix, tuned: Any, rows: int) -> Fitted:
        kind, node, root = tuned.places[:, tuned.places[0] != Kind.ABSENT]
        score, parameter_loss = tuned.scores.tolist()
        return Fitted(
            draft,
            Prefix(start.code, *tuned.constants[:, : len(start.code)]),
            self.grammar.operators,
            kind,
            node,
            np.searchsorted(node[kind == Kind.COEFFICIENT], root, side="right"),
            tuned.triangle[:, [*range(len(kind)), -1]],
            tuned.left_out[:rows],
            score,
            parameter_loss,
            rows,
            *self._units(draft),
        )


@lru_cache(maxsize=32)
def final_grammar(operators: Operators, powers: bool) -> Grammar:
    """A CPU takes one branch a node, so one program can serve every list of built-in operators."""
    chosen = tuple(dict.fromkeys([*OPERATORS.values(), *operators]))
    if not powers:
        return Grammar(tuple(dict.fromkeys([*chosen, OPERATORS["+"], OPERATORS["*"]])), None)
    merged = Grammar.of(tuple(dict.fromkeys([*chosen, OPERATORS["+"], OPERATORS["*"], POW])))
    general = [POW] if POW in chosen else []  # rewriting may give an exponent that is no number
    return Grammar((*merged.operators[:-1], *general, POWER), merged.exponent_step)


def _merged(fitted: Fitted, block: Fitted) -> Fitted:
    triangle = np.linalg.qr(np.concatenate([fitted.triangle, block.triangle]), mode="r")
    return replace(fitted, triangle=np.asarray(triangle), rows=fitted.rows + block.rows)
