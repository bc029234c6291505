"""Write docs/tutorial.ipynb from docs/tutorial.md, which is the one to edit.

python tools/build_notebook.py
"""

import json
import re
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parents[1] / "docs"
# A `bash` block stays text: the install comes before there is a notebook to run it in.
_RUNNABLE = re.compile(r"^```(python|sh)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
_KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}


def _code(language: str, text: str) -> str:
    if language == "sh":
        return f"%%bash -e\n{text}"
    return re.sub(r"\A# (\w+\.py)\n", r"%%writefile \1\n", text)


def notebook(markdown: str) -> dict[str, Any]:
    cells: list[dict[str, Any]] = []

    def add(kind: str, text: str, **fields: Any) -> None:
        if source := text.strip().splitlines(keepends=True):
            cells.append(
                {"cell_type": kind, "id": str(len(cells)), "metadata": {}, **fields, "source": source}
            )

    parts = _RUNNABLE.split(markdown)
    add("markdown", parts[0])
    for language, code, prose in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        add("code", _code(language, code), execution_count=None, outputs=[])
        add("markdown", prose)
    return {"cells": cells, "metadata": {"kernelspec": _KERNEL}, "nbformat": 4, "nbformat_minor": 5}


if __name__ == "__main__":
    made = notebook((DOCS / "tutorial.md").read_text("utf-8"))
    (DOCS / "tutorial.ipynb").write_text(json.dumps(made, indent=1, ensure_ascii=False) + "\n", "utf-8")
