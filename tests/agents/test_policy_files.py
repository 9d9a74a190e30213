"""Policies as ONNX files, ours and other people's."""

import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

import gfm_agents
from gfm_experiments import compare
from gfm_experiments._training.recipes import load_recipe
from support import NINE, REDUCED, RIDE, STRONG, SUPPORT, THIRTY_NINE, VARIED, WEAK, run_python


def constant_policy(inputs=4, action=(-1, -1), batch="n", metadata=None):
    weights = {"w": np.zeros((inputs, len(action)), "f4"), "b": np.float32(action)}
    graph = helper.make_graph(
        [helper.make_node("Gemm", ["x", "w", "b"], ["y"])],
        "policy",
        [helper.make_tensor_value_info("x", TensorProto.FLOAT, [batch, inputs])],
        [helper.make_tensor_value_info("y", TensorProto.FLOAT, [batch, len(action)])],
        [numpy_helper.from_array(array, name) for name, array in weights.items()],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    helper.set_model_props(model, metadata or {})
    onnx.save(model, "policy.onnx")
    return "policy.onnx"


@pytest.mark.parametrize("env_id", [*REDUCED, RIDE, SUPPORT, NINE, THIRTY_NINE])
def test_shipped_policy_has_the_recipe_that_the_manual_names(env_id):
    metadata = gfm_agents.make("ppo", gym.make(env_id)).metadata
    assert (metadata["gfm_format_version"], metadata["gfm_env_id"]) == ("1", env_id)
    recipe = load_recipe("ppo", WEAK if env_id == STRONG else env_id)
    if env_id == RIDE:
        recipe |= {"evaluations": 20, "envs": 512, "policy": {"log_std_init": -1.0}}
        recipe["model"] |= {"learning_rate": 2e-3, "n_steps": 32, "n_epochs": 4}
    assert recipe.items() <= json.loads(metadata["gfm_recipe"]).items()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("env_id", REDUCED)
def test_shipped_policy_beats_the_mpc(env_id):
    board = compare(["mpc-fast", "ppo"], env_id, regret=False).leaderboard
    assert board["agent"].tolist() == ["ppo", "mpc-fast"]


def test_shipped_policy_runs_without_torch():
    code = "import sys, gfm_agents as a; a.make('ppo', a.make_env('ppo')).predict([1, 0, 0, 1])"
    assert run_python(f"{code}; print({{'torch', 'onnx'}} & set(sys.modules))") == "set()\n"


def test_a_policy_says_when_the_converter_is_not_its_own():
    with pytest.warns(UserWarning, match=r"converter.inertia = 5 \(trained for 2\)"):
        gfm_agents.make("ppo", gym.make(STRONG, converter={"inertia": 5}))


@pytest.mark.filterwarnings("error")
def test_a_grid_within_the_trained_range_needs_no_warning():
    assert gfm_agents.make("ppo", gym.make(VARIED, grid={"reactance": 0.5})).trained_for


@pytest.mark.parametrize("batch", ["n", 1])
def test_a_model_from_elsewhere_runs_on_batches_and_can_be_pickled(batch):
    agent = gfm_agents.make(constant_policy(action=(-3, 0.5), batch=batch), gym.make(STRONG))
    actions, _ = pickle.loads(pickle.dumps(agent)).predict(np.zeros((3, 4)))
    assert actions.tolist() == [[-1, 0.5]] * 3


@pytest.mark.parametrize(
    ("properties", "message"),
    [
        ({"inputs": 8}, r"takes input of shape \('n', 8\), but .* \(batch, 4\)"),
        ({"action": (0, 0, 0)}, r"returns shape \(1, 3\)"),
        ({"metadata": {"gfm_format_version": "2"}}, "policy format 2"),
    ],
)
def test_an_unusable_policy_is_refused(properties, message):
    with pytest.raises(ValueError, match=message):
        gfm_agents.make(constant_policy(**properties), gym.make(STRONG))


def test_a_damaged_file_is_refused():
    Path("policy.onnx").write_text("not a model")
    with pytest.raises(ValueError, match=r"policy\.onnx is not a usable ONNX model"):
        gfm_agents.make("policy.onnx", gym.make(STRONG))
