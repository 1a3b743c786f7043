"""A MkDocs hook that writes the API pages, for mkdocstrings to fill from the docstrings.

It keeps no list of names. The public ones come from the package, and each goes on the page of the
section of docs/reference.md that lists it. The types that they return follow them.
"""

import functools
import json
import logging
import re
from collections.abc import Iterator
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]
_INTERNAL = "This is not public."  # in the docstring of a method without an underscore
_log = logging.getLogger("mkdocs.hooks.api")


def on_config(config: MkDocsConfig) -> None:
    (section,) = (entry for entry in config.nav or () if "API" in entry)
    section["API"] = [_place_of(title) for title in _pages()]


def on_files(files: Files, config: MkDocsConfig) -> None:
    for title, text in _pages().items():
        files.append(File.generated(config, _place_of(title), content=text))


def _place_of(title: str) -> str:
    return f"api/{_anchor_of(title)}.md"


def _anchor_of(title: str) -> str:
    return re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-")


@functools.cache
def _pages() -> dict[str, str]:
    """The Markdown of each page, by its title."""
    package = griffe.load(
        "jaxeq",
        search_paths=[ROOT],
        docstring_parser="google",
        docstring_options={"warnings": False},  # mkdocstrings gives them
    )
    stub = (ROOT / "jaxeq" / "__init__.pyi").read_text("utf-8")
    public = {
        f"jaxeq.{name}": package[f"{module}.{name}"]
        for module, name in re.findall(r"^from \.(\S+) import (\w+)", stub, re.MULTILINE)
    }
    steps = package["steps"]
    public |= {f"jaxeq.steps.{name}": steps[name].final_target for name in steps.exports}
    shown, pages = {thing.path for thing in public.values()}, {}

    _, *parts = re.split(r"^## (.*)", (ROOT / "docs/reference.md").read_text("utf-8"), flags=re.M)
    for title, section in zip(parts[::2], parts[1::2]):
        first_column = " ".join(re.findall(r"^\| (`.*?) \|", section, re.MULTILINE))
        entries: list[str] = []
        types: list[griffe.Class] = []
        for name in re.findall(r"`(\w+)", first_column):
            for label in public.keys() & {f"jaxeq.{name}", f"jaxeq.steps.{name}"}:
                entries.append(_entry(public[label], label, level=2))
                types += _result_types(public.pop(label), shown)
        if types:
            entries += ["## Result types", "jaxeq makes these for you, so they need no import."]
            entries += [_entry(kind, kind.name, level=3) for kind in types]
        if entries:
            guide = f"[The reference](../reference.md#{_anchor_of(title)}) sums this page up."
            pages[title] = "\n\n".join([f"# {title}", guide, *entries])
    for label in public:
        _log.warning("%s is in the first column of no table in docs/reference.md", label)
    return pages


def _entry(thing: griffe.Object, label: str, level: int) -> str:
    methods = _methods(thing)
    for each in (thing, *methods):
        _check(each, is_called=level == 2)
    members = [member.name for member in (*_fields(thing), *methods)]
    options = {
        "heading": label,
        "toc_label": thing.name,
        "heading_level": level,
        "members": members,
        "inherited_members": [name for name in members if name not in thing.members],
        "merge_init_into_class": level == 2,
    }
    return f"::: {thing.path}\n    options: {json.dumps(options)}"


def _methods(thing: griffe.Object) -> list[griffe.Function]:
    """Those with a docstring. Of its bases, only `Doppler` has no entry of its own."""
    if not isinstance(thing, griffe.Class):
        return []
    members = dict(thing.members)
    for base in thing.mro():
        members = (base.members if base.name == "Doppler" else {}) | members
    return [
        member
        for name, member in members.items()
        if isinstance(member, griffe.Function)
        and (name == "__call__" or name[0] != "_")
        and member.docstring
        and _INTERNAL not in member.docstring.value
    ]


def _fields(thing: griffe.Object) -> list[griffe.Attribute]:
    """Those of a NamedTuple whose own docstring does not describe them."""
    is_tuple = isinstance(thing, griffe.Class) and "NamedTuple" in map(str, thing.bases)
    if not is_tuple or _described(thing, "attributes"):
        return []
    return [member for member in thing.members.values() if isinstance(member, griffe.Attribute)]


def _described(thing: griffe.Object, kind: str) -> list[str]:
    """The names in one section of its docstring."""
    sections = thing.docstring.parsed if thing.docstring else []
    return [item.name.lstrip("*") for s in sections if s.kind.value == kind for item in s.value]


def _result_types(thing: griffe.Object, shown: set[str]) -> Iterator[griffe.Class]:
    """The classes that it returns, and those within them, unless they are `shown` already."""
    annotations = [f.returns for f in (thing, *_methods(thing)) if isinstance(f, griffe.Function)]
    annotations += [field.annotation for field in _fields(thing)]
    for name in _described(thing, "attributes"):
        annotations.append(getattr(thing.members.get(name), "annotation", None))
    for annotation in annotations:
        for part in annotation.iterate(flat=True) if isinstance(annotation, griffe.Expr) else ():
            path = part.canonical_path if isinstance(part, griffe.ExprName) else ""
            if path.startswith("jaxeq.") and path not in shown:
                kind = thing.modules_collection[path]
                if isinstance(kind, griffe.Class):
                    shown.add(path)
                    yield kind
                    yield from _result_types(kind, shown)


def _check(thing: griffe.Object, is_called: bool) -> None:
    """mkdocstrings warns of a description without an argument, but not of the reverse."""
    if thing.name == "Experiment":  # its arguments are added on import
        return
    missing = [] if thing.docstring else ["docstring"]
    called = thing.members.get("__init__") if is_called and thing.is_class else thing
    if isinstance(called, griffe.Function):
        names = {parameter.name for parameter in called.parameters}
        missing += sorted(names - {"self", "cls", *_described(thing, "parameters")})
    has_result = isinstance(thing, griffe.Function) and str(thing.returns) != "None"
    if has_result and not _described(thing, "returns"):
        missing.append("Returns")
    if missing:
        _log.warning("the docstring of %s lacks: %s", thing.path, ", ".join(missing))
