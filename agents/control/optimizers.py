"""How fast the supply lift should move, in bar/s, given every pump's derivative."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from agents.control.blocks import LowPass
from agents.control.penalty import rooms, thesis_penalty
from agents.control.settings import ControlSettings, Peer
from agents.control.signals import Situation, Terms

# The part of a local pump's span that is kept free for it to answer a change of demand with:
# a little always, and more as the news of it grows old.
_RESERVE = 0.001
_STALE_RESERVE = 0.05
# A long fall of the supply leaves the pressure loops behind. So the full rate is allowed only for
# this many response times and on fresh news, and otherwise this part of it.
_HURRY = 6
_GENTLE = 0.2


class Heard(NamedTuple):
    peer: Peer
    terms: Terms
    lateness: float  # s, beyond the one period that every message takes
    moved: float  # bar that the supply has risen since


class SupplyLaw(Protocol):
    def rate(self, lift: float, situation: Situation, heard: Sequence[Heard]) -> float:
        """When all are heard."""

    def rate_in_doubt(self, lift: float, heard: Sequence[Heard]) -> float:
        """When some are not: the least that those who are heard need."""


def _power_terms(situation: Situation, heard: Sequence[Heard]) -> list[float]:
    """Each pump's change of power with the supply lift; none unless all are known."""
    slopes = [(1.0, situation.power_slope), *((h.peer.weight, h.terms.power) for h in heard)]
    terms = [weight * slope for weight, slope in slopes if slope is not None]
    return terms if len(terms) == len(slopes) else []


class Thesis:
    """Gradient descent with penalties (Mølgaard and Pétursson, eq. 4.25 and 5.1)."""

    def __init__(self, settings: ControlSettings) -> None:
        self._optimizer = settings.optimizer

    def rate(self, lift: float, situation: Situation, heard: Sequence[Heard]) -> float:
        gradient = sum(_power_terms(situation, heard))
        gradient += thesis_penalty(lift, situation.limits, self._optimizer)
        gradient += sum(h.peer.weight * h.terms.penalty for h in heard)
        lateness = max((h.lateness for h in heard), default=0.0)
        return -self._optimizer.gamma * gradient / (1 + 0.5 * lateness)

    def rate_in_doubt(self, lift: float, heard: Sequence[Heard]) -> float:
        pull = sum(min(h.peer.weight * h.terms.penalty, 0.0) for h in heard)
        return -self._optimizer.gamma * pull


class Auto:
    """Descends the power gradient, but never closes on a limit faster than room ÷ response time.

    It so arrives on the limit itself, with no multiplier to wind up. The gradient is divided by
    the size of its terms, which makes the step the same at any flow.
    """

    def __init__(self, settings: ControlSettings) -> None:
        self._settings = settings
        self._usual_lateness = LowPass(_HURRY * settings.optimizer.response_s)
        self._hurry = 0.0  # s left for which it may fall at the full rate

    def rate(self, lift: float, situation: Situation, heard: Sequence[Heard]) -> float:
        settings = self._settings
        response = settings.optimizer.response_s
        lateness = max((h.lateness for h in heard), default=0.0)
        slowing = response / (response + lateness)
        terms = _power_terms(situation, heard)
        size = sum(map(abs, terms))
        descent = -slowing * sum(terms) / size * settings.ratings.span / response if size else 0.0
        most = min((self._room(h)[1] / (response + h.lateness) for h in heard), default=math.inf)
        # Where pumps pull both ways, too much pressure is better than too little.
        rate = max(min(descent, most), self._least_rate(lift, heard))

        fastest = -settings.optimizer.max_descent_bar_s
        if lateness > settings.period_s / 2:
            self._hurry = 0.0
        elif rate > _GENTLE * fastest:
            self._hurry = _HURRY * response
        self._hurry -= settings.period_s
        # A sudden silence on a good link may be a dead agent, whose pump will not follow.
        unusual = max(lateness - 2 * self._usual_lateness.step(lateness, settings.period_s), 0.0)
        slowing /= 1 + unusual / (2 * settings.period_s)
        return max(rate, fastest if self._hurry > 0 else slowing * _GENTLE * fastest)

    def rate_in_doubt(self, lift: float, heard: Sequence[Heard]) -> float:
        self._hurry = 0.0
        return self._least_rate(lift, heard)

    def _least_rate(self, lift: float, heard: Sequence[Heard]) -> float:
        response = self._settings.optimizer.response_s
        rates = [-math.inf]
        for news in heard:
            fall = self._room(news)[0]
            starved = news.peer.weight < 0 and rooms(news.terms.penalty, news.peer.span_bar)[1] < 0
            if starved and lift < self._settings.ratings.fallback_lift_bar:
                fall -= max(news.moved, 0.0)  # keep rising until it says that it has enough
            rates.append(-fall / (response + news.lateness) if fall > 0 else -fall / response)
        return max(rates)

    def _room(self, heard: Heard) -> tuple[float, float]:
        """How far the supply can fall and rise from here before that pump meets a limit."""
        peer = heard.peer
        down, up = rooms(heard.terms.penalty, peer.span_bar)
        if peer.weight < 0:
            staleness = min(heard.lateness / self._settings.safety.stale_after_s, 1.0)
            down, up = up - (_RESERVE + _STALE_RESERVE * staleness) * peer.span_bar, down
        return down / abs(peer.weight) + heard.moved, up / abs(peer.weight) - heard.moved


class Fixed:
    """Leaves the supply where it is."""

    def rate(self, lift: float, situation: Situation, heard: Sequence[Heard]) -> float:
        return 0.0

    def rate_in_doubt(self, lift: float, heard: Sequence[Heard]) -> float:
        return 0.0


def supply_law(settings: ControlSettings) -> SupplyLaw:
    if settings.optimizer.name == "off":
        return Fixed()
    return Thesis(settings) if settings.optimizer.name == "thesis" else Auto(settings)
