"""R's self-starting curves (Pinheiro and Bates, 2000, appendix C), with weak default priors on the data's scale.

The search for the best fit starts at the centres of those priors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

WIDE = 2.5  # a default prior's sd, in spans of the data; for the log of a rate, as it is

Normals = dict[str, tuple[float, float]]  # by argument, the centre and the sd of its prior


class Outline(NamedTuple):
    """What a glance at the response against the curve's input shows."""

    first: float  # the response at the least inputs
    last: float
    peak: float  # the response that is furthest from zero
    height: float  # the range of the response
    middle: float  # of the input
    span: float
    reach: float  # the input that is furthest from zero, without its sign
    early: float  # a small input above zero
    dose: float

    @classmethod
    def of(cls, y: np.ndarray, x: np.ndarray, dose: np.ndarray | float = 1.0) -> "Outline":
        low, high = np.quantile(x, [0.1, 0.9])
        reach = np.abs(x).max() or 1.0
        return cls(
            first=y[x <= low].mean(),
            last=y[x >= high].mean(),
            peak=y[np.abs(y).argmax()] or 1.0,
            height=np.ptp(y) or 1.0,
            middle=float(np.median(x)),
            span=np.ptp(x) or reach,
            reach=reach,
            early=float(np.quantile(x[x > 0], 0.2)) if x.max() > 0 else reach,
            dose=float(np.mean(np.abs(dose))) or 1.0,
        )

    def level(self, centre: float) -> tuple[float, float]:
        """The prior of a parameter in the units of the response."""
        return centre, WIDE * max(abs(self.peak), self.height)

    def end(self, centre: float) -> tuple[float, float]:
        """The same, in a curve that does not depend on where the response's zero lies."""
        return centre, 2 * WIDE * self.height

    def place(self, centre: float) -> tuple[float, float]:
        """The prior of a parameter in the units of the input."""
        return centre, WIDE * self.span

    def log_rate(self, time: float) -> tuple[float, float]:
        """The prior of the log of a rate that shows its effect within so long."""
        return -float(np.log(time)), WIDE


class KnownCurve(NamedTuple):
    inputs: str  # the names of its first arguments
    parameters: str
    written: str
    priors: Callable[[Outline], Normals]
    # Some curves have a mirror image that fits as well. In R's, the first of these is above the second, or above zero.
    order: tuple[str, ...] = ()


def _logistic(data: Outline) -> Normals:
    rises = 1 if abs(data.last) >= abs(data.first) else -1
    return {"Asym": data.level(data.peak), "xmid": data.place(data.middle), "scal": (rises * data.span / 8, data.span)}


def _four_parameters(data: Outline) -> Normals:
    ends = {"A": data.end(data.first), "B": data.end(data.last)}
    return ends | {"xmid": data.place(data.middle), "scal": (data.span / 8, data.span)}


def _asymptotic(data: Outline) -> Normals:
    at_zero = data.first, 2 * WIDE * data.height * (data.reach / data.span) ** 2
    return {"Asym": data.end(data.last), "R0": at_zero, "lrc": data.log_rate(data.span / 2)}


def _from_zero(data: Outline) -> Normals:
    return {"Asym": data.level(data.last), "lrc": data.log_rate(data.reach / 2), "c0": (0.0, WIDE * data.reach)}


def _michaelis_menten(data: Outline) -> Normals:
    return {"Vm": data.level(data.last), "K": (data.middle, WIDE * data.reach)}


def _biexponential(data: Outline) -> Normals:
    fast = {"A1": data.level(data.first), "lrc1": data.log_rate(data.early)}
    return fast | {"A2": data.level(data.first / 4), "lrc2": data.log_rate(data.reach)}


def _first_order(data: Outline) -> Normals:
    clearance = data.log_rate(abs(data.peak) * data.reach / 2 / data.dose)
    return {"lKe": data.log_rate(data.reach / 2), "lKa": data.log_rate(data.early), "lCl": clearance}


KNOWN_CURVES = {
    "SSlogis": KnownCurve("input", "Asym xmid scal", "Asym * plogis((input - xmid) / scal)", _logistic),
    "SSfpl": KnownCurve(
        "input", "A B xmid scal", "A + (B - A) * plogis((input - xmid) / scal)", _four_parameters, ("scal",)
    ),
    "SSasymp": KnownCurve("input", "Asym R0 lrc", "Asym + (R0 - Asym) * exp(-exp(lrc) * input)", _asymptotic),
    "SSasympOff": KnownCurve("input", "Asym lrc c0", "Asym * (1 - exp(exp(lrc) * (c0 - input)))", _from_zero),
    "SSasympOrig": KnownCurve("input", "Asym lrc", "Asym * (1 - exp(-exp(lrc) * input))", _from_zero),
    "SSmicmen": KnownCurve("input", "Vm K", "Vm * input / (K + input)", _michaelis_menten),
    "SSbiexp": KnownCurve(
        "input",
        "A1 lrc1 A2 lrc2",
        "A1 * exp(-exp(lrc1) * input) + A2 * exp(-exp(lrc2) * input)",
        _biexponential,
        ("lrc1", "lrc2"),
    ),
    "SSfol": KnownCurve(
        "Dose input",
        "lKe lKa lCl",
        "Dose * exp(lKe + lKa - lCl) * (exp(-exp(lKe) * input) - exp(-exp(lKa) * input)) / (exp(lKa) - exp(lKe))",
        _first_order,
        ("lKa", "lKe"),
    ),
}
