"""Two states that are the cosine and the sine of one angle, as a resolver or Gymnasium gives them.

Their own equations are no short law, and the data leave them open off the arc that was visited. So the fit
is of the angle's change d, and the model turns the pair: c cos d − s sin d, and s cos d + c sin d.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from jaxtyping import Float

from srjax.dynamics.one_step import Columns
from srjax.dynamics.recordings.recording import Dataset, Recording, is_single
from srjax.expressions.tree import Call, Expression, Variable, call
from srjax.fitting.priors import WholeTerm
from srjax.model.equation import Equation
from srjax.model.model import Model
from srjax.model.simplify import simplify
from srjax.search.spec import Spec

_NO_NOISE, _MOST_NOISE = 1e-5, 0.05  # of the radius
_LEAST_MOTION = 5.0  # of each of the two, over that noise
_MOST_MEMORY = 0.5  # the correlation of consecutive radii: more is a motion off the circle, and no noise
_FEWEST_ROWS = 20


@dataclass(frozen=True)
class Circles:
    """In the fit, the angles come first and the other states follow. `names` are the user's states."""

    pairs: tuple[tuple[int, int], ...]
    names: tuple[str, ...]

    @classmethod
    def of(cls, x: np.ndarray, x_next: np.ndarray, names: tuple[str, ...]) -> "Circles | None":
        """Those of some transitions, if there are any."""
        pairs: list[tuple[int, int]] = []
        for pair in combinations(range(x.shape[1]), 2):
            if all({*pair}.isdisjoint(each) for each in pairs) and _is_on_circle(x[:, pair], x_next[:, pair]):
                pairs.append(pair)
        return cls(tuple(pairs), names) if pairs else None

    @property
    def _others(self) -> list[int]:
        return [k for k in range(len(self.names)) if not any(k in pair for pair in self.pairs)]

    def in_angles(self, x: Float[np.ndarray, "rows states"]) -> Float[np.ndarray, "rows fewer"]:
        return np.column_stack([*(np.arctan2(x[:, s], x[:, c]) for c, s in self.pairs), x[:, self._others]])

    def transitions(self, x: np.ndarray, x_next: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In angles, each of which turns the short way."""
        rows, count = np.stack([self.in_angles(x), self.in_angles(x_next)]), len(self.pairs)
        rows[..., :count] = np.unwrap(rows[..., :count], axis=0)
        return rows[0], rows[1]

    def dataset(self, data: Dataset) -> Dataset:
        angles = (f"angle of {self.names[c]} and {self.names[s]}" for c, s in self.pairs)
        names = (*angles, *(self.names[k] for k in self._others))
        return replace(
            data, recordings=list(map(self._recording, data.recordings)), output_names=names, turns=()
        )

    def _recording(self, recording: Recording) -> Recording:
        y, weights, count = self.in_angles(recording.y), recording.weights, len(self.pairs)
        y[:, :count] = np.unwrap(y[:, :count], axis=0)
        y = y.astype(np.float32).astype(float) if is_single(recording.y) else y  # so that the fit can tell
        if weights is not None:
            weights = np.column_stack(
                [*(weights[:, pair].min(1) for pair in self.pairs), weights[:, self._others]]
            )
        return replace(recording, y=y, weights=weights)

    def search(self, spec: Spec, columns: Columns) -> Spec:
        """One that reads an angle only through its cosine and sine."""
        count = len(self.pairs)
        waves = [WholeTerm(f"{wave}({columns.quoted(k)})") for k in range(count) for wave in ("cos", "sin")]
        return replace(spec, allowed_variables=columns.names[count:], suggested_terms=waves)

    def turning(self, model: Model) -> Model:
        """A model of the angles, as one of the user's states. A pair has its angle's error."""
        count, states = len(self.pairs), len(model.equations)
        inputs = model.input_names[states:]
        places = [*self._others, *range(len(self.names), len(self.names) + len(inputs))]
        leaves: dict[Expression, Expression] = {
            Variable(count + k): Variable(to) for k, to in enumerate(places)
        }
        for k, pair in enumerate(self.pairs):
            leaves |= {
                call(wave, Variable(k)): Variable(to) for wave, to in zip(("cos", "sin"), pair, strict=True)
            }

        def moved(node: Expression) -> Expression:
            if isinstance(node, Call) and node not in leaves:
                return Call(node.operator, tuple(map(moved, node.operands)))
            return leaves[node] if isinstance(node, Call | Variable) else node

        equations: dict[int, Equation] = {}
        for k, equation in enumerate(model.equations):
            terms = [
                (c, f)
                for c, f in zip(equation.coefficients, equation.features, strict=True)
                if k >= count or f != Variable(k)
            ]
            rest = Equation(equation.intercept, tuple(c for c, _ in terms), tuple(moved(f) for _, f in terms))
            if k >= count:
                equations[self._others[k - count]] = rest
                continue
            (c, s), change = self.pairs[k], simplify(rest.expression())
            for own, other, sign in ((c, s, -1.0), (s, c, 1.0)):
                features = (
                    call("*", Variable(j), call(wave, change)) for j, wave in ((own, "cos"), (other, "sin"))
                )
                equations[own] = Equation(0.0, (1.0, sign), tuple(features))
        source = {to: k for k, each in enumerate([*self.pairs, *zip(self._others)]) for to in each}
        order = range(len(self.names))
        rmse = model.rmse and [model.rmse[source[k]] for k in order]
        return Model([equations[k] for k in order], self.names + inputs, self.names, rmse=rmse)


def _is_on_circle(pair: Float[np.ndarray, "rows 2"], later: Float[np.ndarray, "rows 2"]) -> bool:
    off, off_later = (np.clip(np.hypot(*each.T) - 1, -1, 1) for each in (pair, later))
    noise = np.sqrt(np.square(off).mean())
    if noise > _MOST_NOISE or len(np.unique(pair.round(6), axis=0)) < _FEWEST_ROWS:
        return False
    is_noise = noise < _NO_NOISE or (off * off_later).mean() < _MOST_MEMORY * noise**2
    return bool(is_noise and pair.std(0).min() > _LEAST_MOTION * noise)
