"""The detailed plant: steps the equations of `circuit`, with a limiter that is sampled at 10 kHz.

The mode that agents see, and that gives them authority, is saturated while the limiter acts or θ
is beyond the paper's threshold. So it stays put while the limiter chatters there.
"""

import cmath
import math

from gfm_env._model.parameters import SAMPLE_TIME
from gfm_env._numerics.compiler import inlined, jitable
from gfm_env._numerics.functions import clip
from gfm_env._plants import circuit
from gfm_env._plants.blocks import Record, has_failed
from gfm_env._plants.circuit import Circuit, State

_PHASORS = State._fields[3:]
FIELDS = (
    "filtered_q",
    *(f"{name}_{axis}" for name in _PHASORS for axis in "dq"),
    "limiting",
    "mode_switches",
    "compensating",
)

_STABLE_STEP = 1.2  # The longest step, in units of the fastest time constant.


@jitable
def equilibrium(task: Record, p_ref: float, reactance: float, grid_voltage: float) -> float:
    c = _circuit(task, reactance, grid_voltage, p_ref, False)
    theta = 0.0  # P is concave in θ, so Newton's method climbs to the first root from here.
    for _ in range(50):
        power = _settled_power(theta, c)
        slope = (_settled_power(theta + 1e-6, c) - power) / 1e-6
        if slope <= 0:
            break
        theta += (p_ref - power) / slope
        if abs(p_ref - power) < 1e-12:
            x = circuit.settled(theta, 0.0, False, c)
            return math.nan if _is_saturated(x, circuit.limits(x, False, c), c) else theta
    return math.nan


@inlined
def can_rest(task: Record, p_ref: float, reactance: float, grid_voltage: float) -> bool:
    return not math.isnan(equilibrium(task, p_ref, reactance, grid_voltage))


@inlined
def connect(block: Record, i: int, task: Record, faulted: bool) -> None:
    block.compensating[i] = faulted and task.compensation


@jitable
def place(block: Record, i: int, task: Record) -> None:
    c, theta, delta_omega = _circuit_of(block, i, task), block.theta[i], block.delta_omega[i]
    limiting = circuit.limits(circuit.settled(theta, delta_omega, False, c), False, c)
    _store(block, i, circuit.settled(theta, delta_omega, limiting, c))
    block.limiting[i] = limiting


@jitable
def advance(block: Record, count: int, task: Record) -> None:
    for i in range(count):
        c, x = _circuit_of(block, i, task), _jumped(_load(block, i), block.jump[i])
        samples = math.ceil(block.remaining[i] / SAMPLE_TIME - 1e-9)
        substeps = math.ceil(SAMPLE_TIME / min(task.time_step, _longest_step(c)) - 1e-9)
        step = block.remaining[i] / max(samples * substeps, 1)
        limiting = block.limiting[i] != 0
        for sample in range(samples + 1):
            decision = circuit.limits(x, limiting, c)
            block.mode_switches[i] += decision != limiting
            limiting = decision
            block.peak[i], block.trough[i] = (
                max(block.peak[i], x.theta),
                min(block.trough[i], x.theta),
            )
            if sample == samples or has_failed(block, i):
                break
            for _ in range(substeps):
                x = _runge_kutta(x, step, limiting, c)
        _store(block, i, x)
        block.limiting[i], block.saturated[i] = limiting, _is_saturated(x, limiting, c)
        block.power[i], block.remaining[i] = circuit.complex_power(x).real, 0.0


def signals(block: Record, i: int, task: Record) -> dict[str, float]:
    x, c = _load(block, i), _circuit_of(block, i, task)
    phasors = {
        "current": x.converter_current,
        "current_reference": circuit.current_reference(x, block.limiting[i], c),
        "voltage": circuit.terminal_voltage(x),
    }
    row = {"limiting": block.limiting[i], "mode_switches": block.mode_switches[i]}
    for name, phasor in phasors.items():
        row[f"{name}_d"], row[f"{name}_q"] = _parts(phasor)
    row["voltage_reference"] = circuit.voltage_reference(x.filtered_q, c)
    row["reactive_power"] = circuit.complex_power(x).imag
    return row


@inlined
def _is_saturated(x: State, limiting: bool, c: Circuit) -> bool:
    return limiting or circuit.is_beyond_threshold(x, 1.0, c)


@inlined
def _settled_power(theta: float, c: Circuit) -> float:
    return circuit.complex_power(circuit.settled(theta, 0.0, False, c)).real


@inlined
def _longest_step(c: Circuit) -> float:
    """Shorter than the sample time only for extremes, such as a very strong grid."""
    parallel = 1 / circuit.FILTER_REACTANCE + 1 / c.reactance
    resonance = math.sqrt(parallel / circuit.SUSCEPTANCE)
    electrical = c.omega_n * (circuit.DAMPING_RESISTANCE * parallel + resonance)
    return _STABLE_STEP / max(electrical, 1 / (2 * c.inertia * c.droop))


@inlined
def _runge_kutta(x: State, step: float, limiting: bool, c: Circuit) -> State:
    """One classical fourth-order step, and then the frequency bound."""
    probe = end = x
    for weight, reach in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)):
        rates = circuit.rates(probe, limiting, c)
        end, probe = _moved(end, weight * step, rates), _moved(x, reach * step, rates)
    return State(end.theta, clip(end.delta_omega, c.omega_min, c.omega_max), *end[2:])


@inlined
def _moved(x: State, time: float, rates: State) -> State:
    return State(
        x.theta + time * rates.theta,
        x.delta_omega + time * rates.delta_omega,
        x.filtered_q + time * rates.filtered_q,
        x.converter_current + time * rates.converter_current,
        x.capacitor_voltage + time * rates.capacitor_voltage,
        x.grid_current + time * rates.grid_current,
        x.current_integral + time * rates.current_integral,
        x.voltage_integral + time * rates.voltage_integral,
    )


@inlined
def _jumped(x: State, jump: float) -> State:
    """The controller's frame turns. Currents and voltages do not, so their dq values turn back."""
    back = cmath.exp(-1j * jump)
    return State(
        x.theta + jump,
        x.delta_omega,
        x.filtered_q,
        x.converter_current * back,
        x.capacitor_voltage * back,
        x.grid_current * back,
        x.current_integral,
        x.voltage_integral,
    )


@inlined
def _circuit(
    task: Record, reactance: float, grid_voltage: float, reference: float, compensating: bool
) -> Circuit:
    return Circuit(
        task.v_ref,
        task.inertia,
        task.droop,
        task.i_max,
        task.beta,
        task.omega_n,
        task.omega_min,
        task.omega_max,
        task.forced_saturation,
        reactance,
        grid_voltage,
        reference,
        compensating,
    )


@inlined
def _circuit_of(block: Record, i: int, task: Record) -> Circuit:
    reference, compensating = block.p_ref[i] + block.power_change[i], block.compensating[i] != 0
    return _circuit(task, block.reactance[i], block.grid_voltage[i], reference, compensating)


@inlined
def _load(block: Record, i: int) -> State:
    return State(
        block.theta[i],
        block.delta_omega[i],
        block.filtered_q[i],
        complex(block.converter_current_d[i], block.converter_current_q[i]),
        complex(block.capacitor_voltage_d[i], block.capacitor_voltage_q[i]),
        complex(block.grid_current_d[i], block.grid_current_q[i]),
        complex(block.current_integral_d[i], block.current_integral_q[i]),
        complex(block.voltage_integral_d[i], block.voltage_integral_q[i]),
    )


@inlined
def _store(block: Record, i: int, x: State) -> None:
    block.theta[i], block.delta_omega[i], block.filtered_q[i] = x.theta, x.delta_omega, x.filtered_q
    block.converter_current_d[i], block.converter_current_q[i] = _parts(x.converter_current)
    block.capacitor_voltage_d[i], block.capacitor_voltage_q[i] = _parts(x.capacitor_voltage)
    block.grid_current_d[i], block.grid_current_q[i] = _parts(x.grid_current)
    block.current_integral_d[i], block.current_integral_q[i] = _parts(x.current_integral)
    block.voltage_integral_d[i], block.voltage_integral_q[i] = _parts(x.voltage_integral)


@inlined
def _parts(z: complex) -> tuple[float, float]:
    return z.real, z.imag
