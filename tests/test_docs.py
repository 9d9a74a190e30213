"""The examples in the README, the manual and the docstrings run, and the links lead somewhere."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

from gfm_experiments import Config, load_config
from support import gfm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml|yaml)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PACKAGES = ("gfm_env", "gfm_agents", "gfm_experiments")

# The long commands run in a shorter form. A later option overrides an earlier one.
SHORTER = {
    "gfm train": "--steps 1",
    "gfm paper": "curves",
    "gfm compare --suite standard": "--suite quick --agents cl0 --no-regret",
    "gfm bench": "--help",
    "gfm tune": "--scenarios 10 --trials 6",
    "gfm cct --env GFMNetwork39-v0": "--fault-bus 4",
}


def run_command(line):
    line = line.split("#")[0].strip()
    more = next((more for start, more in SHORTER.items() if line.startswith(start)), "")
    gfm(f"{line} {more}".removeprefix("gfm "))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_examples_of_a_page_run_in_order(page, monkeypatch, tmp_path):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    namespace = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(re.sub(r"\.learn\([\d_]+\)", ".learn(1)", code), namespace)
        elif language == "toml":
            Path("example.toml").write_text(code, "utf-8")
            env_id = "GFMNetwork9-v0" if "[network]" in code else "GFMRideThrough-v0"
            assert load_config("example.toml", env_id) != Config()
        elif language == "yaml":
            Path(code.split()[1]).write_text(code, "utf-8")
        else:
            for command in re.findall(r"^python (-m rl_zoo3.*)", code, re.MULTILINE):
                subprocess.run([sys.executable, *command.split(), "-n", "1"], check=True)
            for command in re.findall(r"(?:^|&& )(gfm .*)", code, re.MULTILINE):
                run_command(command)


def test_the_examples_in_docstrings_hold():
    names = [
        module.name
        for package in map(importlib.import_module, PACKAGES)
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
        if not module.name.endswith("andes_peer")
    ]
    results = [doctest.testmod(importlib.import_module(name)) for name in (*PACKAGES, *names)]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^pip .* pytest .*$", (ROOT / "README.md").read_text("utf-8"), re.M)
    assert command in (ROOT / ".ci" / "run").read_text("utf-8")


@pytest.mark.parametrize("name", PACKAGES)
def test_every_public_name_exists_and_is_documented(name):
    package = importlib.import_module(name)
    assert all(getattr(package, public).__doc__ for public in package.__all__)
