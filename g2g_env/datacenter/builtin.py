"""The profiles that come with the package."""

from functools import cache
from pathlib import Path

from g2g_env.datacenter.profile import Profile
from g2g_env.datacenter.profile_files import read_profile

BUILTIN_FOLDER = Path(__file__).parents[1] / "data" / "profiles"


@cache
def builtin_names() -> tuple[str, ...]:
    """Return the names of the built-in profiles, in alphabetical order."""
    return tuple(sorted((path.stem for path in BUILTIN_FOLDER.glob("*.json")), key=str.lower))


def find_builtin(name: str) -> Profile | None:
    """Return the built-in profile called `name`, in any letter case, if there is one."""
    matches = [own for own in builtin_names() if own.lower() == name.strip().lower()]
    return _builtin(matches[0]) if matches else None


@cache
def _builtin(name: str) -> Profile:
    return read_profile(BUILTIN_FOLDER / f"{name}.json")
