"""An MkDocs hook that turns GitHub's ```math blocks and $`inline`$ maths into MathML.

Browsers draw MathML themselves, so the site needs no script or font for its equations.
"""

import re
from typing import Any

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.preprocessors import Preprocessor
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError

_MATHS = re.compile(r"^```math\n(?P<block>(?s:.*?))^```$|\$`(?P<inline>[^`\n]+)`\$", re.MULTILINE)
_BEFORE_CODE_FENCES = 26


def mathml(latex: str, display: str) -> str:
    html = convert(latex, display=display)
    if "\\" in html:  # the converter passes on a command that it does not know
        raise PluginError(f"This equation has a command that cannot be converted: {latex}")
    return f'<div class="equation">{html}</div>' if display == "block" else html


class _Equations(Preprocessor):
    def run(self, lines: list[str]) -> list[str]:
        def stored(found: re.Match[str]) -> str:
            display = "block" if found["block"] else "inline"
            return self.md.htmlStash.store(mathml(found[display], display))

        return _MATHS.sub(stored, "\n".join(lines)).split("\n")


class _Extension(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.preprocessors.register(_Equations(md), "equations", _BEFORE_CODE_FENCES)


def on_config(config: MkDocsConfig, **_: Any) -> None:
    config.markdown_extensions.append(_Extension())  # type: ignore[arg-type]
