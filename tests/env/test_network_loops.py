"""The voltage loop and the power limits on a network, against SciPy on the full nodal equations."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import root

from support import EXACT, NINE, idle, play

LOOPS = [
    {"bus": 2, "voltage_gain": 5.86, "e_max": 1.07, "p_max": 0.87},
    {"bus": 3, "voltage_gain": 3.0, "voltage_droop": 0.1, "e_min": 1.0, "p_min": 0.6},
]
RATING, X = np.array([100, 190, 100]), np.array([0.0608, 0.16, 0.16])
INERTIA, DAMPING = np.array([23.64, 2, 2]), np.array([11.82, 1 / 0.03, 1 / 0.03])
GAIN, DROOP = np.array([0, 5.86, 3]), np.array([0, 0.05, 0.1])
E_MIN, E_MAX = np.array([0, 0.5, 1]), np.array([2, 1.07, 1.15])
P_MIN, P_MAX = np.array([-99, -99, 0.6]), np.array([99, 0.87, 99])


def make(converters=LOOPS, **more):
    return gym.make(NINE, network={"converters": converters}, **EXACT, **more)


def terminals(impedance, internal):
    """Voltage and power, with the virtual reactances that hold each converter's current."""

    def currents(virtual):
        return np.linalg.solve(impedance + np.diag(1j * (X + np.r_[0, virtual])), internal)

    def slack(virtual):
        spare = 1.2 - abs(currents(virtual)[1:])
        return virtual + spare - np.hypot(virtual, spare)

    is_free = abs(currents([0, 0])[1:]).max() <= 1.2
    current = currents([0, 0] if is_free else root(slack, [0.1, 0.1], tol=1e-10).x)
    return abs(impedance @ current), impedance @ current * current.conj()


def test_the_loops_follow_an_independent_integration():
    env = make()
    fault = {"fault_bus": 8, "fault_duration": 0.2, "fault_reactance": 0.05, "trip": (5, 7)}
    episode, system = play(env, idle(env), fault), env.unwrapped._simulator.system
    intact = np.linalg.inv(system.impedance)
    intact[range(3), range(3)] -= RATING / 100 / (1j * X)
    faulted, opened, line = intact.copy(), intact.copy(), 1 / (0.032 + 0.161j)
    faulted[7, 7] += 1 / 0.05j
    opened[np.ix_([4, 6], [4, 6])] -= [[line + 0.153j, -line], [-line, line + 0.153j]]
    before, during, after = (
        np.linalg.inv(y)[:3, :3] * RATING / 100 for y in (intact, faulted, opened)
    )
    size, rest = terminals(before, system.voltage)

    def signals(state, impedance):
        angle, speed, e, high, low = state.reshape(5, 3)
        voltage, power = terminals(impedance, e * np.exp(1j * angle))
        turning = speed + np.minimum(0.01 * (P_MAX - power.real) + high, 0)
        return voltage, power, turning + np.maximum(0.01 * (P_MIN - power.real) + low, 0)

    def rates(_, state, impedance):
        _, speed, e, high, low = state.reshape(5, 3)
        voltage, power, turning = signals(state, impedance)
        drift = GAIN * (size + DROOP * (rest.imag - power.imag) - voltage)
        up, down = 0.1 * (P_MAX - power.real), 0.1 * (P_MIN - power.real)
        return np.r_[
            120 * np.pi * turning,
            (rest.real - power.real - DAMPING * speed) / (2 * INERTIA),
            np.where(np.where(drift > 0, e >= E_MAX, e <= E_MIN), 0, drift),
            np.where((up > 0) & (high >= 0), 0, up),
            np.where((down < 0) & (low <= 0), 0, down),
        ]

    start = np.r_[np.angle(system.voltage), np.zeros(3), abs(system.voltage), np.zeros(6)]
    exact = {"rtol": 1e-7, "atol": 1e-9}
    first = solve_ivp(rates, (0, 0.2), start, args=[during], **exact)
    times = np.arange(11, 76) / 50
    states = solve_ivp(rates, (0.2, 1.5), first.y[:, -1], t_eval=times, args=[after], **exact).y.T
    voltage, power, speed = map(
        np.array, zip(*(signals(one, after) for one in states), strict=True)
    )
    expected = {
        "angles": (states[:, :3], 5e-4),
        "internal_voltage": (states[:, 7:9], 1e-4),
        "terminal_voltage": (voltage[:, 1:], 2e-4),
        "power": (power.real[:, 1:], 5e-4),
        "reactive_power": (power.imag[:, 1:], 5e-4),
        "delta_omega": (speed, 1e-5),
    }
    for name, (values, tolerance) in expected.items():
        np.testing.assert_allclose(
            episode.column(name)[11:76], values, atol=tolerance, err_msg=name
        )
    assert episode.column("saturation").any()
    assert episode.column("internal_voltage")[:, 0].max() == 1.07
    assert states[:, 10].min() < -1e-4  # The upper limit has acted, and the lower.
    assert first.y[14].max() > 1e-4


@pytest.mark.parametrize(
    ("own", "name", "bound"),
    [
        ({"voltage_gain": 5.86}, "", 0),
        ({"voltage_gain": 5.86, "e_max": 1.045}, "internal_voltage", 1.045),
        ({"p_min": 0.85, "voltage_gain": 1.0}, "power", 0.85),
    ],
)
def test_the_reward_refers_to_the_equilibrium_of_the_whole_model(own, name, bound):
    env = make([{"bus": 2} | own, {"bus": 3, "voltage_gain": 5.86, "voltage_droop": 1.0}])
    env.reset(options={"fault_bus": 7, "fault_duration": 0.05, "trip": (5, 7)})
    for _ in range(2000):
        info = env.step(idle(env))[-1]
    assert info["deviation"] < 1e-5
    assert not name or info[name][0] == pytest.approx(bound, abs=1e-6)


def test_with_loops_it_rests_at_the_power_flow():
    env = make()
    episode = play(env, idle(env), {"fault_bus": 7, "fault_duration": 0, "trip": ()})
    np.testing.assert_allclose(episode.column("terminal_voltage"), 1.025, atol=1e-8)
    assert episode.total == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"p_max": 0.8}, "converter at bus 2: p_ref = 0.857895 is outside the power limits"),
        ({"voltage_gain": 1, "e_max": 1.0}, "converter at bus 2: v_ref = 1.0.* outside its bounds"),
    ],
)
def test_a_power_flow_beyond_a_converters_bounds_is_refused(own, message):
    with pytest.raises(ValueError, match=message):
        make([{"bus": 2} | own])
