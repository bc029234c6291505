"""Find a profile by its built-in name or its file."""

from functools import cache
from pathlib import Path

from g2g_env.datacenter.profile import Profile
from g2g_env.datacenter.profile_files import read_profile
from g2g_env.errors import unknown

BUILTIN_FOLDER = Path(__file__).parents[1] / "data" / "profiles"


@cache
def builtin_names() -> tuple[str, ...]:
    """Return the names of the built-in profiles, in alphabetical order."""
    return tuple(sorted((path.stem for path in BUILTIN_FOLDER.glob("*.json")), key=str.lower))


def find_builtin(name: str) -> Profile | None:
    """Return the built-in profile called `name`, in any letter case, if there is one."""
    matches = [own for own in builtin_names() if own.lower() == name.strip().lower()]
    return _builtin(matches[0]) if matches else None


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
        from g2g_env.datacenter.importers import import_profiles, timelines

        labels = timelines.model_labels(Path(workloads))
        if name.lower() in map(str.lower, labels):
            return import_profiles(workloads, model=name)[0]
        choices = list(dict.fromkeys([*labels, *choices]))
    if builtin := find_builtin(name):
        return builtin
    typed = Path(name.replace("\\", "/")).expanduser()
    path = (relative_to or Path()) / typed
    if typed.suffix.lower() == ".json" or path.is_file():
        return read_profile(path)
    raise unknown("profile", name, choices)


@cache
def _builtin(name: str) -> Profile:
    return read_profile(BUILTIN_FOLDER / f"{name}.json")
