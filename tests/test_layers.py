"""Imports run downwards in the table of docs/architecture.md, and parts answer for themselves."""

import ast
import graphlib
import re

from helpers import ROOT

from jaxeq import Code, ConvolutionalCode, Equalizer, LDPCCode, Punctured
from jaxeq.receiver.parts import CONVERSIONS
from jaxeq.receiver.registry import METHODS
from jaxeq.receiver.s2_smoothers.smoother import Smoother
from jaxeq.receiver.s5_conversions.conversion import Conversion

SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in (ROOT / "jaxeq").rglob("*.py")
}


def imported(tree):
    """Also inside functions, and for the type checker alone."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "a relative import would escape this test"
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))


IMPORTS = {name: SOURCES.keys() & imported(tree) for name, tree in SOURCES.items()}


def test_no_module_imports_itself_by_any_way():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(SOURCES)


def test_imports_run_downwards_in_the_manuals_table():
    """Entries that share a row, as simulation and signals do, may not import each other."""
    table = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("\n## ")[1]
    rows = re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
    depth = {name: row for row, cell in enumerate(rows) for name in re.findall(r"`(\w+)", cell)}
    depth |= {"__init__": -1, "__main__": -1}
    assert {name.split(".")[1] for name in SOURCES} == depth.keys()
    pairs = {(name.split(".")[1], to.split(".")[1]) for name in IMPORTS for to in IMPORTS[name]}
    assert not [(name, to) for name, to in pairs if name != to and depth[to] <= depth[name]]


def test_the_tests_mirror_the_folders():
    source, tests = (
        {x.parent.name for x in ROOT.glob(f"{top}/*/*.py")} for top in ("jaxeq", "tests")
    )
    assert source == tests - {"support", "data"}


def built_in_subclasses(kind):
    ours = [each for each in kind.__subclasses__() if each.__module__.startswith("jaxeq.")]
    return {name for each in ours for name in (each.__name__, *built_in_subclasses(each))}


def words_in_tests(tree):
    """The names and texts that something is tested against, by isinstance or by a comparison."""
    for node in ast.walk(tree):
        is_call = isinstance(node, ast.Call) and ast.unparse(node.func) in (
            "isinstance",
            "issubclass",
        )
        if is_call or isinstance(node, (ast.Compare, ast.MatchClass, ast.MatchValue)):
            for part in ast.walk(node.args[1] if is_call else node):
                is_builtin = getattr(part, "id", None) == "map"  # and not the receiver
                yield is_builtin or getattr(part, "id", None) or getattr(part, "value", None)


def test_the_loop_and_the_sweep_never_ask_a_part_for_its_class_or_name():
    bases = Equalizer, Conversion, Smoother, Code
    kinds = {*METHODS, *CONVERSIONS, "frequency"}.union(*map(built_in_subclasses, bases))
    assert {"PGAEqualizer", "ChainEP", "TimeDomainSmoother"} <= kinds
    assert {kind.__name__ for kind in (ConvolutionalCode, LDPCCode, Punctured)} <= kinds
    loop = "iteration|receiver|state|steps|s[14]_.*|estimation.*"
    drivers = rf"jaxeq\.(receiver\.({loop})|simulation\.(?!theory|figures).*)"
    found = [
        (name, word)
        for name, tree in SOURCES.items()
        if re.fullmatch(drivers, name)
        for word in words_in_tests(tree)
        if word in kinds
    ]
    assert not found
