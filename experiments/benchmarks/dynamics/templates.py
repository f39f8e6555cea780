"""What an engineer knows of four measured systems, as templates for a `StateSpace`.

The forms and the horizon were chosen by validation within the training recordings.
"""

from typing import Any, NamedTuple

from scipy import signal


class Knowledge(NamedTuple):
    template: dict[str, str]
    parameters: dict[str, Any]
    horizon: int | None = None


def _tanks() -> Knowledge:
    """Turbulent and laminar outflows, and a sensor with a slight curve.

    Both tanks overflow at 10, the upper one partly into the lower.
    """
    upper = "upper + pump*u - drain1*sqrt(upper) - leak1*upper"
    inflow = f"feed*sqrt(upper) + carry*upper + spill*max({upper} - 10, 0)"
    lower = f"min(lower + {inflow} - drain2*sqrt(lower) - leak2*lower, 10)"
    template = {"y": f"{lower} + bend*{lower}*(10 - {lower})", "lower": lower, "upper": f"min({upper}, 10)"}
    positive = dict.fromkeys(("pump", "drain1", "feed", "drain2", "spill"), (0.1, 0, None))
    return Knowledge(template, positive | dict.fromkeys(("leak1", "carry", "leak2", "bend"), 0.0))


def _drives() -> Knowledge:
    """A motor `a` with dry friction, and a belt that swings. The sensor loses the sign, and is filtered."""
    template = {
        "y": "y + smooth*(abs(v + lead1*w + lead2*a) - y) + zero",
        "v": "v + w",
        "w": "w + a - k1*v - k2*v*abs(v) - damping*w - dry1*tanh(8*v)",
        "a": "a + gain*u + bias - dry2*tanh(sharp*a) - load1*v - load2*v*abs(v) - dry3*tanh(8*v)",
    }
    parameters: dict[str, Any] = {"gain": 0.02, "lead1": 1.0, "lead2": 1.0, "load1": 0.01}
    parameters |= {"k1": (0.2, 0, None), "damping": (0.4, 0, None), "dry2": (0.02, 0, None)}
    parameters |= {"sharp": (8.0, 0, 100), "smooth": (0.6, 0, 1.5)}
    small = dict.fromkeys(("zero", "k2", "dry1", "dry3", "bias", "load2"), 0.0)
    return Knowledge(template, parameters | small)


def _emps() -> Knowledge:
    """A mass with viscous and Coulomb friction."""
    force = "gain*u - viscous*v - coulomb*sign(v) - offset"
    parameters = {"gain": 1.0, "viscous": (1.0, 0, None), "coulomb": (0.1, 0, None), "offset": 0.0}
    return Knowledge({"y": "y + 0.001*v", "v": f"v + 0.001*({force})"}, parameters, horizon=250)


def _wiener_hammerstein() -> Knowledge:
    """Two filters of third order around a diode. They start as their designers give them."""
    designs = (
        signal.cheby1(3, 0.5, 4.4 / 51.2 * 6.283, analog=True),
        signal.cheby2(3, 40, 5 / 51.2 * 6.283, analog=True),
    )
    (b, a, _), (d, c, _) = (signal.cont2discrete(each, 1.0) for each in designs)
    w = "(w1 + b0*u)"
    diode = f"({w} - slope*log(1 + exp(sharp*({w} - knee))) + bend*{w}^2 + twist*{w}^3 + bias)"
    template = {
        "y": f"z2 - c1*y + d1*{diode}",
        "z2": f"z3 - c2*y + d2*{diode}",
        "z3": f"z4 - c3*y + d3*{diode}",
        "z4": f"d4*{diode}",
        "w1": f"w2 - a1*{w} + b1*u",
        "w2": f"w3 - a2*{w} + b2*u",
        "w3": f"b3*u - a3*{w}",
    }
    filters = {"a": a, "b": b[0], "c": c, "d": d[0]}
    parameters: dict[str, Any] = {f"{name}{k}": each[k] for name, each in filters.items() for k in (1, 2, 3)}
    parameters |= {
        "slope": 0.05,
        "sharp": (10.0, 1, 200),
        "knee": (0.4, 0.4, 0.4),
    }  # The knee sets w's scale.
    return Knowledge(template, parameters | dict.fromkeys(("b0", "d4", "bend", "twist", "bias"), 0.0))


TEMPLATES = {
    "tanks": _tanks(),
    "drives": _drives(),
    "wiener-hammerstein": _wiener_hammerstein(),
    "emps": _emps(),
}
