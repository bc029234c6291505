"""Find a profile by its built-in name or its file."""

from functools import lru_cache
from pathlib import Path

from g2g_env.datacenter.builtin import BUILTIN_FOLDER, builtin_names, find_builtin
from g2g_env.datacenter.profile import Profile
from g2g_env.datacenter.profile_files import read_profile
from g2g_env.errors import unknown
from g2g_env.files.text import resolve_path

__all__ = ["BUILTIN_FOLDER", "builtin_names", "find_builtin", "load_profile"]


def load_profile(
    name_or_path: str | Path, *, workloads: Path | None = None, relative_to: Path | None = None
) -> Profile:
    """Return a built-in profile, or the one in a file from `g2g import`.

    Args:
        name_or_path: A built-in name in any letter case, a model of `workloads`, or a profile file.
        workloads: A folder of power timelines. A model that it holds is replayed from them.
        relative_to: The folder that a relative path starts from; by default the working directory.
    """
    name = str(name_or_path)
    choices = list(builtin_names())
    if workloads is not None:
        # Imported here, so that an env on built-in profiles loads no importer.
        from g2g_env.datacenter.importers import timelines

        labels = timelines.model_labels(Path(workloads))
        if name.lower() in map(str.lower, labels):
            files = sorted(Path(workloads).resolve().rglob("*.*"))
            changed = tuple((path, path.stat().st_mtime_ns) for path in files if path.exists())
            return _with_timelines(Path(workloads), name.lower(), changed)
        choices = list(dict.fromkeys([*labels, *choices]))
    if builtin := find_builtin(name):
        return builtin
    path = resolve_path(name, relative_to or Path())
    if path.suffix.lower() == ".json" or path.is_file():
        return read_profile(path)
    raise unknown("profile", name, choices)


@lru_cache(maxsize=16)
def _with_timelines(folder: Path, name: str, changed: tuple[tuple[Path, int], ...]) -> Profile:
    """Import a model once for all the envs of a process, and again when its files have `changed`."""
    from g2g_env.datacenter.importers import import_profiles

    return import_profiles(folder, model=name)[0]
