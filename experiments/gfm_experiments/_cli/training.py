"""The commands that train, measure speed and hand out examples."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import gfm_experiments as library
from gfm_experiments._cli.output import (
    DEFAULT_ENV,
    ConfigOption,
    EnvOption,
    JsonOption,
    console,
    print_json,
    print_table,
    working,
)


def train(
    out: Annotated[Path, Option(help="The folder for policy, checkpoints and learning curve.")],
    algo: Annotated[str, Option(help="ppo, sac or td3.")] = "ppo",
    env: EnvOption = DEFAULT_ENV,
    seed: Annotated[int, Option(help="Seed of the network and of the training scenarios.")] = 0,
    steps: Annotated[int | None, Option(help="Decisions to learn from, if not as tuned.")] = None,
    config: ConfigOption = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the last checkpoint.")] = False,
    json: JsonOption = False,
) -> None:
    """Train a policy with Stable-Baselines3, and export it as ONNX."""
    with working():
        curve = library.train(
            out, algo=algo, env_id=env, seed=seed, steps=steps, config=config, resume=resume
        )
    if json:
        print_json({"policy": out / "policy.onnx", "curve": curve})
        return
    rows = [
        {
            "steps": f"{point['steps']:,}",
            "time (s)": f"{point['seconds']:.0f}",
            "recovered (%)": f"{100 * point['recovery']:.1f}",
            "return": f"{point['return']:.3f}",
        }
        for point in curve.to_dict("records")
    ]
    print_table(f"{algo} on {env}: validation", rows, tuple(rows[0]))
    command = f"gfm compare --env {env} --agents mpc-fast,{out / 'policy.onnx'}"
    command += f" --config {config}" if config else ""
    console().print(f"\nThe best of these is saved. Next: {command}", soft_wrap=True)


def bench(
    states: Annotated[int, Option(help="Random states on which the two MPCs are compared.")] = 60,
    config: ConfigOption = None,
    json: JsonOption = False,
) -> None:
    """Measure the simulator, the MPC and start-up, each beside its peer."""
    with working():
        measurements = library.bench(states, config=config)
    if json:
        print_json(measurements)
        return
    rows = [
        {
            "measurement": row["measurement"],
            "ours": f"{row['value']:.3g}",
            "peer": f"{row['peer_value']:.3g} ({row['peer']})" if row["peer"] else "",
            "ratio": f"{row['ratio']:.2f}" if row["peer"] else "",
            "target": row["target"],
            "met": {True: "yes", False: "NO"}[row["met"]] if row["target"] else "",
        }
        for row in measurements.to_dict("records")
    ]
    print_table("Speed on this machine, on one core", rows, ("ours", "ratio"))


def examples(
    folder: Annotated[Path, Argument(help="Where to put them.")] = Path(),
    json: JsonOption = False,
) -> None:
    """Write an example study.toml and faults.csv, to edit for your own converter."""
    with working():
        paths = library.write_examples(folder)
    if json:
        print_json(paths)
    else:
        console().print(
            f"Next: gfm compare --config {paths[0]} --scenarios {paths[1]}", soft_wrap=True
        )
