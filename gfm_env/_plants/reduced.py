"""The reduced plant: steps the equations of `phasor_models`.

The power jumps or bends at θ_sat and the frequency bound is a kink, so no step is taken across
either. Time is cut into segments on which the dynamics are smooth: a Runge-Kutta step with mode and
bound frozen, shortened by interpolation to end just past the first event within it.

The whole converter has no one angle at which it saturates. Its power is continuous, so shorter
segments take the place of that search.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from gfm_env._model import laws
from gfm_env._model.limiters import FIXED_ANGLE, RESISTIVE
from gfm_env._model.steady import rest
from gfm_env._numerics.compiler import Record, inlined
from gfm_env._numerics.functions import first_crossing, hermite
from gfm_env._numerics.memory import on_stack
from gfm_env._plants.blocks import LANES, has_failed, until_done
from gfm_env._plants.phasor_models import PAPERS_MODEL, WHOLE_MODEL, Model, State, is_papers
from gfm_env._plants.plant import Plant

_FIELDS = "switch_angle", "longest_segment"
_STEP_TYPE = np.dtype(
    [(name, "f8", LANES) for name in ("saturated", "longest", "span", "push")]
    + [("slopes", "f8", (4, len(State._fields), LANES))]
)
_RESOLUTION = 0.3  # A segment lasts at most this many of the fastest time constants,
_LONGEST_SEGMENT = 0.04  # this many s,
_LONGEST_BENT = 0.0101  # or this many where it may have a bend in it,
_WIDEST_SEGMENT = 0.2  # and this many rad.
_OVERSHOOT = 0.002  # How far past an event a segment ends, as a share of the longest one.
_STEEP = 1 / 12  # The resistive limiter's power leaves θ_sat like a root: its segments are shorter.
_NO_SWITCH = -1.0  # As a `switch_angle`, it marks a lane of the whole model.


@cache
def reduced_plant(limiter: int, whole: bool) -> Plant:
    """The plant with a limiter, which is a constant of its compiled code.

    If it can be `whole`, a lane still has the paper's quicker equations while they are enough.
    """
    whole = whole and limiter != FIXED_ANGLE
    step_papers, step_whole = _stepper(PAPERS_MODEL, limiter), _stepper(WHOLE_MODEL, limiter)
    model = WHOLE_MODEL if whole else PAPERS_MODEL

    @inlined
    def connect(block: Record, i: int, task: Record, faulted: bool) -> None:
        # With P_normal − P_saturated off its reference, the loop acts as if it never saturated.
        compensated = faulted and task.compensation
        block.switch_angle[i] = math.pi if compensated else block.theta_sat[i]
        longest = min(_RESOLUTION / _swing_rate(block, i, task), _LONGEST_SEGMENT)
        if whole:  # noqa: SIM102  (Numba drops the branch only if it stands alone.)
            if not is_papers(block, i, task):
                block.switch_angle[i] = _NO_SWITCH
                rate = max(_swing_rate(block, i, task), _loop_rate(block, i, task))
                longest = min(_RESOLUTION / rate, 1.0 if limiter == RESISTIVE else _LONGEST_BENT)
        block.longest_segment[i] = longest

    @inlined
    def advance(block: Record, count: int, task: Record) -> None:
        for i in range(count):
            block.theta[i] += block.jump[i]
            # Adding zero keeps these from becoming masked stores, which some processors crawl at.
            block.peak[i] = max(block.peak[i], block.theta[i]) + 0.0
            block.trough[i] = min(block.trough[i], block.theta[i]) + 0.0
        step_papers(block, count, task)
        if whole:
            step_whole(block, count, task)

    fields = _FIELDS + model.fields
    return Plant(fields, 0.01, rest, connect, _place, advance, model.terminal, lambda *_: {})


@cache
def _stepper(model: Model, limiter: int) -> Callable[[Record, int, Record], None]:
    """The function that takes the lanes of a model through their `remaining` time."""
    switches = model is PAPERS_MODEL
    segment = _segment_function(model, switches)

    @inlined
    def has_time(block: Record, i: int) -> bool:
        return _time_left(block, i, switches) > 0

    return until_done(has_time, segment, len(_FIELDS + model.fields), limiter)


@inlined
def _time_left(block: Record, i: int, switches: bool) -> float:
    """None for a lane that has failed, or is of the other model."""
    is_own = (block.switch_angle[i] != _NO_SWITCH) == switches
    return block.remaining[i] if is_own & (not has_failed(block, i)) else 0.0


@inlined
def _swing_rate(block: Record, i: int, task: Record) -> float:
    """The fastest rate of the swing equation, in 1/s."""
    stiffness, _ = laws.normal_curve(task.v_ref, block.grid_voltage[i], block.reactance[i])
    if block.switch_angle[i] < math.pi:
        stiffness = max(stiffness, task.i_max * block.grid_voltage[i])
    damping_rate = 1 / (2 * task.inertia * task.droop)
    return max(math.sqrt(task.omega_n * stiffness / (2 * task.inertia)), damping_rate)


@inlined
def _loop_rate(block: Record, i: int, task: Record) -> float:
    """The same for the voltage loop and the power limits."""
    stiffness, _ = laws.normal_curve(task.v_ref, block.grid_voltage[i], block.reactance[i])
    is_limited = task.p_max < math.inf or task.p_min > -math.inf
    voltage_rate = task.voltage_gain * (1 + 2 * task.voltage_droop / block.reactance[i])
    return max(voltage_rate, task.omega_n * laws.LIMIT_GAIN * stiffness * is_limited)


@inlined
def _place(block: Record, i: int, task: Record) -> None:
    """The other states are at rest in a zeroed lane."""


@inlined
def _moved(x: State, time: float, push: float, rates: State) -> State:
    """`time` later. Δω moves for `push`, which is none of it while the bound holds Δω."""
    return State(
        x.theta + time * rates.theta,
        x.delta_omega + push * rates.delta_omega,
        x.internal_voltage + time * rates.internal_voltage,
        x.s_high + time * rates.s_high,
        x.s_low + time * rates.s_low,
    )


@inlined
def _partway(x: State, rise: State, start: State, end: State, share: float) -> State:
    """`share` of a step on. `start` and `end` are the rises that the slopes there would give."""
    return State(
        x.theta + hermite(rise.theta, start.theta, end.theta, share),
        x.delta_omega + hermite(rise.delta_omega, start.delta_omega, end.delta_omega, share),
        x.internal_voltage + share * rise.internal_voltage,
        x.s_high + share * rise.s_high,
        x.s_low + share * rise.s_low,
    )


@inlined
def _get(rows: np.ndarray, i: int) -> State:
    return State(rows[0, i], rows[1, i], rows[2, i], rows[3, i], rows[4, i])


@inlined
def _put(rows: np.ndarray, i: int, x: State) -> None:
    rows[0, i], rows[1, i], rows[2, i], rows[3, i], rows[4, i] = x


def _segment_function(model: Model, switches: bool) -> Callable[[Record, int, Record], None]:
    load, store, rates = model.load, model.store, model.rates

    @inlined
    def advance_segments(block: Record, count: int, task: Record) -> None:
        """Advance each lane to its next event. One with no time left stays exactly as it is.

        The stages of the classical Runge-Kutta step have a loop each: the processor overlaps the
        lanes only of a short one.
        """
        step = on_stack(_STEP_TYPE)
        for i in range(count):
            begin(block, i, task, step)
        stage(block, count, task, step, 0.5, 1)
        stage(block, count, task, step, 0.5, 2)
        stage(block, count, task, step, 1.0, 3)
        for i in range(count):
            finish(block, i, task, step)

    @inlined
    def begin(block: Record, i: int, task: Record, step: Record) -> None:
        x = load(block, i, task)
        step.saturated[i] = saturated = abs(x.theta) >= block.switch_angle[i] or not switches
        steep = saturated and task.limiter == RESISTIVE
        step.longest[i] = longest = block.longest_segment[i] * (_STEEP if steep else 1.0)
        drift = task.omega_n * (x.delta_omega - block.grid_speed[i])
        span = min(min(_time_left(block, i, switches), longest), _WIDEST_SEGMENT / abs(drift))
        first = rates(block, i, x, saturated, task)
        _put(step.slopes[0], i, first)
        pull = first.delta_omega
        held = (x.delta_omega >= task.omega_max) if pull > 0 else (x.delta_omega <= task.omega_min)
        step.span[i], step.push[i] = span, 0.0 if held else span

    @inlined
    def stage(block: Record, count: int, task: Record, step: Record, reach: float, k: int) -> None:
        for i in range(count):
            time, push = reach * step.span[i], reach * step.push[i]
            x = _moved(load(block, i, task), time, push, _get(step.slopes[k - 1], i))
            _put(
                step.slopes[k], i, rates(block, i, x, step.saturated[i] != 0 or not switches, task)
            )

    @inlined
    def finish(block: Record, i: int, task: Record, step: Record) -> None:
        x, nothing = load(block, i, task), State(0.0, 0.0, 0.0, 0.0, 0.0)
        first, second = _get(step.slopes[0], i), _get(step.slopes[1], i)
        third, fourth = _get(step.slopes[2], i), _get(step.slopes[3], i)
        saturated, span, push = step.saturated[i] != 0, step.span[i], step.push[i]
        pull, held = first.delta_omega, push == 0
        total = _moved(_moved(_moved(first, 2.0, 2.0, second), 2.0, 2.0, third), 1.0, 1.0, fourth)
        rise = _moved(nothing, span * (1 / 6), push * (1 / 6), total)
        start, end = _moved(nothing, span, push, first), _moved(nothing, span, push, fourth)
        # The last stage has a rougher Δω than the end of the step.
        gained = rise.delta_omega - push * third.delta_omega
        end = State(end.theta + span * task.omega_n * gained, *end[1:])

        # The share of the step after which the mode changes, or the bound catches or lets go.
        side = math.copysign(1.0, x.theta if saturated else x.theta + rise.theta)
        toward = -side if saturated else side
        gap = abs(side * block.switch_angle[i] - x.theta)
        changes = first_crossing(gap, toward * rise.theta, toward * start.theta) if switches else 1
        toward = math.copysign(1.0, x.delta_omega + rise.delta_omega)
        gap = abs((task.omega_max if toward > 0 else task.omega_min) - x.delta_omega)
        catches = first_crossing(gap, toward * rise.delta_omega, toward * start.delta_omega)
        lets_go = pull / (pull - fourth.delta_omega) if pull * fourth.delta_omega < 0 else 1.0
        event = min(changes, lets_go if held else catches)
        share = min(event + _OVERSHOOT * step.longest[i] / span, 1.0)

        turns = start.theta * end.theta < 0
        turning = min(start.theta / (start.theta - end.theta), share) if turns else share
        extreme = x.theta + hermite(rise.theta, start.theta, end.theta, turning)
        x = _partway(x, rise, start, end, share)
        store(block, i, x, task)
        block.peak[i] = max(block.peak[i], max(x.theta, extreme))
        block.trough[i] = min(block.trough[i], min(x.theta, extreme))
        block.remaining[i] -= share * span

    return advance_segments
