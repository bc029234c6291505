"""An MkDocs hook that adds the API reference, and a page for each file outside docs/ that a page links to.

The Markdown's links are written for the repository. Here they are pointed at those pages.
"""

import posixpath
import re
import runpy
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).parents[2]
FOLDERS = {"g2g_env": "g2g_env", "g2g_agents": "agents"}
MODULES = runpy.run_path(str(ROOT / "tools" / "record_api.py"))["public_modules"]()
_CODE_OR_LINK = re.compile(r"(?ms:^(`{3,}).*?^\1$)|\]\((?!\w+:|#)(?P<path>[^)#\s]+)")
_LANGUAGES = {".py": "python", ".yaml": "yaml", ".yml": "yaml", ".cff": "yaml", ".toml": "toml"}
_packages = TemporaryDirectory()


@event_priority(100)  # before mkdocstrings reads its settings
def on_config(config: MkDocsConfig) -> None:
    # mkdocstrings names a package after its folder, and agents/ installs as g2g_agents.
    for package, folder in FOLDERS.items():
        skipped = shutil.ignore_patterns("__pycache__", "data", "*.safetensors")
        shutil.copytree(ROOT / folder, Path(_packages.name, package), ignore=skipped, dirs_exist_ok=True)
    config.plugins["mkdocstrings"].config["handlers"]["python"]["paths"] = [_packages.name]
    _api_section(config.nav).extend({module: f"api/{module}.md"} for module in MODULES)


def _api_section(nav: Any) -> list[Any]:
    """The list in the navigation that holds api.md, or an empty one."""
    if not isinstance(nav, list) or "api.md" in nav:
        return nav if isinstance(nav, list) else []
    below = (_api_section(*entry.values()) for entry in nav if isinstance(entry, dict))
    return next(filter(None, below), [])


def _on_site(path: str) -> str:
    """Where a path of the repository is on the site."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    if path == "README.md":
        return "index.md"
    module = re.sub(r"(/__init__)?\.py$", "", re.sub("^agents/", "g2g_agents/", path)).replace("/", ".")
    if module in MODULES:
        return f"api/{module}.md"
    # MkDocs gives the names that begin with a dot no page.
    return f"repository/{path.removeprefix('.').removesuffix('.md')}.md"


def _as_markdown(path: str) -> str:
    source = ROOT / path
    if source.is_dir():
        names = sorted(entry.name for entry in source.iterdir() if entry.name != "__pycache__")
        return f"# {path}\n\n" + "".join(f"- [`{name}`]({source.name}/{name})\n" for name in names)
    text = source.read_text(encoding="utf-8")
    if source.suffix == ".md":
        return text
    return f"# {path}\n\n````{_LANGUAGES.get(source.suffix, 'text')}\n{text.rstrip()}\n````\n"


def _relinked(path: str, linked: list[str]) -> str:
    """The Markdown of `path`, with its links as the site needs them. Their targets are added to `linked`."""

    def moved(found: re.Match[str]) -> str:
        if not found["path"]:
            return found[0]
        target = posixpath.normpath(posixpath.join(posixpath.dirname(path), found["path"]))
        if not (ROOT / target).exists():
            raise PluginError(f"{path} links to {found['path']}, which does not exist.")
        linked.append(target)
        return "](" + posixpath.relpath(_on_site(target), posixpath.dirname(_on_site(path)) or ".")

    return _CODE_OR_LINK.sub(moved, _as_markdown(path))


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {f"api/{module}.md": f"::: {module}\n" for module in MODULES}
    waiting = ["README.md", *(f"docs/{file.src_uri}" for file in files.documentation_pages())]
    while waiting:
        path = waiting.pop()
        if (uri := _on_site(path)).endswith(".md") and uri not in pages:
            pages[uri] = _relinked(path, waiting)
    for uri, markdown in pages.items():
        if written := files.get_file_from_path(uri):
            written.content_string = markdown
        else:
            files.append(File.generated(config, uri, content=markdown, inclusion=InclusionLevel.NOT_IN_NAV))
    return files
