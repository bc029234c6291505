"""`g2g train`: train a policy, or resume a run."""

import sys
from pathlib import Path

from hydra.utils import get_method
from rich.progress import Progress

from g2g_env.benchmark.run_record import RunRecord, Validation
from g2g_env.cli.console import progress_bar, warn_if_beyond_reach
from g2g_env.cli.hydra_app import env_options, is_sweep, launch_id, output_folder, run
from g2g_env.envs import EnvSettings
from g2g_env.errors import InputError
from g2g_env.schemas.train import TRAINER, TrainConfig

_USAGE = """
usage: g2g train [-m] [key=value ...]

Train a policy, and write policy.safetensors (the checkpoint with the best
return on `val`), report.html, run.json and tensorboard/ into `out`.
The same command again resumes a run that was interrupted or killed.

  env=NAME, system=FILE    a built-in env, or your own system file
  agent=NAME               ppo, ippo, mappo, or ppo-paper for the paper's recipe
  agent.NAME=VALUE         a setting of the recipe, such as agent.steps=2000000
  env.NAME=VALUE           an env option, such as 'env.controls=[taps,storage]',
                           env.serving=queue, env.sensors=true, env.outlook=true
  out=FOLDER               by default runs/SYSTEM-ALGORITHM-seedN, or runs/sweep
  env.features=[A,...]     your own observation features, each module.Class;
                           env.reward_terms=[...] likewise
  overwrite=true           start afresh, in place of the run in `out`
  -m                       sweep over a,b,c values; job N writes to `out`/N
  +sweep=ppo-voltage       the paper's sweep of the voltage weight
  +launcher=NAME           run a sweep's jobs through joblib, slurm or
                           submitit-local

examples:
  g2g train env=ieee34-2dc agent=mappo seed=1 out=runs/a
  g2g train -m seed=1,2,3,4,5 +launcher=joblib out=runs/seeds
"""


def main(argv: list[str]) -> int:
    if is_sweep(argv) and not any(word.startswith("out=") for word in argv):
        argv = [*argv, "out=runs/sweep"]
    return run(argv, "train", run_training, _USAGE)


def run_training(config: TrainConfig) -> None:
    """One run, alone or as a job of a sweep."""
    config.agent.check()
    if not 0 <= config.seed < 2**32:
        raise InputError(f"seed must be from 0 to {2**32 - 1}; got {config.seed}.")
    options = env_options(config.env, config.system, config.grid)
    default = f"runs/{Path(options['system']).stem}-{config.agent.algorithm}-seed{config.seed}"
    out = output_folder(config.out or default)
    warn_if_beyond_reach("train", EnvSettings.of(**options))
    with progress_bar(transient=True) as bar:
        watcher = _Watcher(bar, out)
        try:
            record = get_method(TRAINER)(
                options,
                config.agent,
                config.seed,
                out,
                overwrite=config.overwrite,
                watch=watcher,
                say=watcher.say,
                launch=launch_id(),
            )
        except KeyboardInterrupt:
            if watcher.begun:
                without = ", without overwrite=true," if config.overwrite else ""
                watcher.say(f"the same command{without} resumes from the last checkpoint.")
            raise
    print(
        f"Trained {record.steps:,} steps in {record.wall_s:.0f} s, "
        f"{record.simulator_s / record.wall_s:.0%} of it in the simulator.\n"
        f"Kept the policy of {_described(record.best)}.\n"
        f"policy.safetensors and report.html are in {out}",
        flush=True,
    )


def _described(validation: Validation) -> str:
    metrics = validation.metrics
    return (
        f"{validation.steps:,} steps: val return {validation.episode_return:,.1f}, violation "
        f"{metrics['voltage_violation_pu_s']:.2f} pu·s, {metrics['batch_switches']:.1f} switches"
        + (f", {metrics['dropped_share']:.1%} of requests dropped" if "dropped_share" in metrics else "")
        + (f", {validation.diverged} episodes diverged" if validation.diverged else "")
    )


class _Watcher:
    """Moves the bar, and prints a line for each validation, which also shows progress in a log file."""

    def __init__(self, bar: Progress, out: Path) -> None:
        self.begun = False
        self._bar, self._out, self._task = bar, out, bar.add_task("Training", total=None)

    def say(self, text: str) -> None:
        print(f"{self._out}: {text}", file=sys.stderr, flush=True)

    def __call__(self, record: RunRecord) -> None:
        done = len(record.rollouts)
        self._bar.update(self._task, completed=done, total=record.updates)
        if self.begun:
            if record.validations and record.validations[-1].steps == record.steps:
                self.say(f"{done / record.updates:4.0%}, {_described(record.validations[-1])}")
        elif record.finished:
            self.say("this run has finished already. Pass overwrite=true to train it afresh.")
        else:
            total = f"{record.updates * record.steps_per_update:,} steps"
            self.say(f"resuming at {record.steps:,} of {total}" if done else f"training for {total}")
        self.begun = True
