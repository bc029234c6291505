"""`g2g evaluate`: run agents and policies, and write their results and a report."""

import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path
from textwrap import wrap
from typing import Any

from g2g_env.benchmark.entrants import agent_entrant, allow_imports_from, policy_entrant
from g2g_env.benchmark.evaluation import Failure, evaluate
from g2g_env.benchmark.page import render_page
from g2g_env.benchmark.result import Entrant, Result, load_result
from g2g_env.benchmark.standings import standings
from g2g_env.benchmark.trial import Trial, plan_trial
from g2g_env.cli.console import print_boards, progress_bar
from g2g_env.cli.hydra_app import is_sweep, output_folder, run
from g2g_env.envs import agent_names
from g2g_env.envs.settings import require_count
from g2g_env.errors import InputError, unknown
from g2g_env.files.formats import write_csv
from g2g_env.files.text import write_atomic
from g2g_env.schemas.evaluate import EvaluateConfig

_DEFAULT_AGENTS = ["none", "droop", "ofo"]
_EPISODES, _REPORT, _RESULTS = "episodes.csv", "report.html", "results"
_USAGE = """
usage: g2g evaluate [-m] [key=value ...]

Run agents and policies, print their table, and write episodes.csv, report.html
and a result file for each into `out`. The exit code is 1 if an agent raised.

  env=NAME, system=FILE    a built-in env, or your own system file
  agents=[A,...]           none, droop and ofo unless you name some. Choices:
                           {agents},
                           or module.Class from the working directory.
                           With ofo and oracle, the table has scores.
  arguments.A.NAME=VALUE   an agent's argument; A is Class for your own agent
  policies=[PATH,...]      policy files, or folders of training runs
  entry=NAME               show the policies as the training seeds of one entry
  split=NAME or [NAME,...] train, val, test (the default) or stress
  limit=N                  only the first N scenarios of each split
  scenarios=[FILE,...]     scenario files, alone or beside a split
  seeds=[N,...]            noise seeds; each scenario runs under each
  grid=NAME                fast, opendss, or auto: fast where it can
  workloads=FOLDER         replay measured power timelines
  jobs=N                   processes; by default all cores on opendss, else 1
  traces=N                 scenarios to record for the report's episode viewer
  overwrite=true           replace an earlier evaluation in `out`
  -m                       sweep over a,b,c values; job N writes to `out`/N

examples:
  g2g evaluate env=ieee34-2dc 'policies=[runs/a]' out=runs/e
  g2g evaluate -m 'agents=[ofo]' arguments.ofo.alpha_t=1e-4,1e-3 out=runs/sweep
"""


def main(argv: list[str]) -> int:
    # Hydra wants a "++" before a key that the config does not hold yet.
    argv = [f"++{word}" if word.startswith("arguments.") else word for word in argv]
    if is_sweep(argv) and "overwrite=true" not in map(str.lower, argv):
        # Hydra rewrites its records of an earlier sweep before any job can refuse to run.
        for out in (Path(word[4:].strip("'\"")) for word in argv if word.startswith("out=")):
            if (out / "multirun.yaml").exists():
                raise InputError(f"{out} holds a sweep. Choose another out=, or pass overwrite=true.")
    agents = f"\n{'':27}".join(wrap(", ".join(agent_names()), 52, break_on_hyphens=False))
    return run(argv, "evaluate", run_evaluation, _USAGE.format(agents=agents))


def run_evaluation(config: EvaluateConfig) -> int:
    """One evaluation, alone or as a job of a sweep."""
    out = output_folder(config.out)
    earlier = _earlier_files(out, config.overwrite)
    if config.jobs is not None:
        require_count("jobs", config.jobs)
    failures: list[Failure] = []
    entrants, trials = _entrants(config, failures), _trials(config)
    out.mkdir(parents=True, exist_ok=True)

    results: dict[Path, Result] = {}
    for result in _results(entrants, trials, config, failures):
        while earlier:  # only now that there is something to put in their place
            earlier.pop().unlink()
        path = _free_path(out / _RESULTS, result)
        result.save(path)
        results[path] = result
        write_csv(out / _EPISODES, [row for result in results.values() for row in result.rows()])
    if results:
        boards = standings(results)
        write_atomic(out / _REPORT, render_page("g2g-env evaluation", boards, failures))
        print_boards(boards)
        print(f"\nWrote {_REPORT}, {_EPISODES} and {_RESULTS}/ in {out}", flush=True)
    for failure in failures:
        print(f"g2g evaluate: {failure.agent} failed: {failure.summary}", file=sys.stderr)
    return 1 if failures else 0


def _earlier_files(out: Path, overwrite: bool) -> list[Path]:
    """What an earlier evaluation left in `out`."""
    if out.exists() and not out.is_dir():
        raise InputError(f"out={out} is a file; name a folder.")
    files = [path for path in (out / _EPISODES, out / _REPORT) if path.exists()]
    for path in sorted((out / _RESULTS).glob("*.json")):
        with suppress(InputError):  # any other file is the user's, and stays
            load_result(path)
            files.append(path)
    if files and not overwrite:
        raise InputError(f"{files[0]} exists. Choose another out=, or pass overwrite=true to replace it.")
    return files


def _listed(setting: str, given: Any) -> list[str]:
    values = [] if given is None else given if isinstance(given, list) else [given]
    if any(value is None or isinstance(value, list | dict) for value in values):
        raise InputError(f"{setting} takes a list such as {setting}=[a,b]; got {given!r}.")
    return list(dict.fromkeys(map(str, values)))


def _entrants(config: EvaluateConfig, failures: list[Failure]) -> list[Entrant]:
    sources = _listed("agents", _DEFAULT_AGENTS if config.agents is None else config.agents)
    keys = {source: re.split("[.:]", source)[-1] for source in sources}
    for key, arguments in config.arguments.items():
        if key not in keys.values():
            raise unknown("agent", key, keys.values(), "arguments")
        if not isinstance(arguments, dict):
            raise InputError(f"write arguments.{key}.NAME=VALUE; got arguments.{key}={arguments}.")
    entrants = []
    for source, key in keys.items():
        own = key != source
        if own:
            allow_imports_from(Path.cwd())
        try:
            entrants.append(agent_entrant(source, config.arguments.get(key)))
        except (Exception, SystemExit) as error:
            if not own:
                raise
            failures.append(Failure.of(source, error))
    entrants += [policy_entrant(path, config.entry) for path in _listed("policies", config.policies)]
    if not entrants and not failures:
        raise InputError("there is nothing to evaluate: name agents=[...] or policies=[...].")
    return entrants


def _trials(config: EvaluateConfig) -> list[Trial]:
    options = config.env.options(config.system) | {"grid": config.grid}
    if config.workloads:
        options["workloads"] = config.workloads
    seeds = _listed("seeds", config.seeds)
    if not all(seed.isdecimal() for seed in seeds):
        raise InputError(f"seeds takes whole numbers that are not negative; got {config.seeds!r}.")
    plan = partial(plan_trial, options, seeds=[int(seed) for seed in seeds], limit=config.limit)
    files = _listed("scenarios", config.scenarios)
    splits = _listed("split", config.split) or ([] if files else ["test"])
    return [*map(plan, splits), *([plan(files=files)] if files else [])]


def _results(
    entrants: Sequence[Entrant], trials: Sequence[Trial], config: EvaluateConfig, failures: list[Failure]
) -> Iterator[Result]:
    with progress_bar() as bar:
        episodes = sum(len(trial.episodes) for trial in trials)
        tasks = [bar.add_task(entrant.name, total=episodes, start=False) for entrant in entrants]
        for entrant, task in zip(entrants, tasks, strict=True):
            bar.start_task(task)
            advance = partial(bar.advance, task)
            try:
                for trial in trials:
                    yield evaluate(entrant, trial, jobs=config.jobs, traces=config.traces, advance=advance)
                bar.update(task, completed=episodes)
            except (Exception, SystemExit) as error:
                failures.append(Failure.of(entrant.name, error))
                bar.stop_task(task)


def _free_path(folder: Path, result: Result) -> Path:
    stem = re.sub(r"[^\w.]+", "-", f"{result.conditions.split}-{result.agent.name[-60:]}").strip("-.")
    paths = (folder / (f"{stem}-{number}.json" if number > 1 else f"{stem}.json") for number in count(1))
    return next(path for path in paths if not path.exists())
