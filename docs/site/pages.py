"""A MkDocs hook that brings in what the manual links to outside docs/.

The Markdown is written to be read in the repository. For the site, README.md becomes the home page,
notebooks and source files become pages, and each link is pointed at its target's new place.
"""

import json
import os
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

HERE = Path(__file__).resolve().parent
DOCS, ROOT = HERE.parent, HERE.parents[1]
README, NOTEBOOKS = ROOT / "README.md", sorted(ROOT.glob("notebooks/*.ipynb"))
_LANGUAGES = {".py": "python", ".pyi": "python", ".toml": "toml", ".cpp": "cpp"}
_FENCED = re.compile(r"(^```.*?^```$)", re.MULTILINE | re.DOTALL)
_LINK = re.compile(r"(?<=\]\()[^)#:\s]+(?=[)#])")  # a relative path, without its anchor
_COLOUR = re.compile(r"\x1b\[[\d;]*[A-Za-z]")


def on_config(config: MkDocsConfig) -> None:
    (section,) = (entry for entry in config.nav or () if "Notebooks" in entry)
    section["Notebooks"] = [_place_of(path) for path in NOTEBOOKS]


def on_files(files: Files, config: MkDocsConfig) -> None:
    files.append(File.generated(config, "style.css", abs_src_path=str(HERE / "style.css")))
    waiting, done = [README, *DOCS.glob("*.md"), *NOTEBOOKS], set()
    while waiting:
        path = waiting.pop()
        if path in done:
            continue
        done.add(path)
        place = _place_of(path)
        if place.endswith(".md"):
            text, targets = _relinked(_markdown_of(path), path)
            waiting += targets
            file = File.generated(config, place, content=text)
            if path.suffix in _LANGUAGES:
                file.inclusion = InclusionLevel.NOT_IN_NAV
        else:
            file = File.generated(config, place, abs_src_path=str(path))
        if original := files.get_file_from_path(place):
            files.remove(original)
        files.append(file)


def _place_of(path: Path) -> str:
    """A file's path within the site's sources."""
    if path == README:
        return "index.md"
    place = path.relative_to(DOCS if path.is_relative_to(DOCS) else ROOT).as_posix()
    if path.suffix == ".ipynb":
        return place.removesuffix(".ipynb") + ".md"
    return f"{place}.md" if path.suffix in _LANGUAGES else place


def _relinked(text: str, source: Path) -> tuple[str, list[Path]]:
    """The Markdown with its links as the site needs them, and the files that they lead to."""
    targets, folder = [], posixpath.dirname(_place_of(source)) or "."

    def moved(link: re.Match[str]) -> str:
        target = Path(os.path.normpath(source.parent / link[0]))
        if not (target.is_file() and target.is_relative_to(ROOT)):
            return link[0]  # MkDocs reports it
        targets.append(target)
        return posixpath.relpath(_place_of(target), folder)

    def prose(part: str) -> str:
        # GitHub needs \| in a table's code spans, where Python-Markdown would show the backslash.
        part = re.sub(r"`[^`\n]*`", lambda span: span[0].replace(r"\|", "|"), part)
        return _LINK.sub(moved, part)

    parts = _FENCED.split(text)
    return "".join(part if i % 2 else prose(part) for i, part in enumerate(parts)), targets


def _markdown_of(path: Path) -> str:
    text, name = path.read_text("utf-8"), path.relative_to(ROOT).as_posix()
    if path.suffix == ".ipynb":
        note = f"This page is `{name}`, with its stored outputs."
        return "\n\n".join([*_cells(json.loads(text)), "---", note])
    if language := _LANGUAGES.get(path.suffix):
        return f"---\nsearch:\n  exclude: true\n---\n# {name}\n\n{_fenced(text, language)}"
    return text


def _cells(notebook: dict[str, Any]) -> Iterator[str]:
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        yield _fenced(source, "python") if cell["cell_type"] == "code" else source
        for output in cell.get("outputs", ()):
            data = output.get("data", {})
            if image := "".join(data.get("image/png", "")).replace("\n", ""):
                yield f'<p><img alt="The cell\'s figure" src="data:image/png;base64,{image}"></p>'
            elif text := "".join(output.get("text") or data.get("text/plain", "")):
                # A progress bar redraws its line after each carriage return.
                text = re.sub(r"[^\n]*\r(?!\n)", "", _COLOUR.sub("", text))
                yield _fenced(text, "{ .text .output .no-copy }")


def _fenced(text: str, language: str) -> str:
    return f"```{language}\n{text.rstrip()}\n```"
