"""Plays a schedule of commands, to record a log that a model can be fitted to."""

from bisect import bisect_right

from agents.control.settings import Excitation


def command_at(excitation: Excitation, time: float) -> float:
    if excitation.repeat_s:
        time = (time + 1e-7) % excitation.repeat_s
    return excitation.values[max(bisect_right(excitation.times_s, time + 1e-7) - 1, 0)]
