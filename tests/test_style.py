"""The habits of docs/contributing.md that a program can check."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import xar_uq
from xar_uq._accessor import Accessor

PACKAGE = Path(xar_uq.__file__).parent
VAGUE_NAMES = {"own", "found", "given", "known", "theirs", "mine", "some", "place", "places"}
COMPREHENSIONS = ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp


def is_text(node):
    is_literal = isinstance(node, ast.Constant) and isinstance(node.value, str)
    return is_literal or isinstance(node, ast.JoinedStr)


def faults_in(path):
    """Yield the line and a description of each fault in a source file."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        is_bound = isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        name = node.id if is_bound else getattr(node, "arg", None)
        if name in VAGUE_NAMES and not isinstance(node, ast.keyword):
            yield node.lineno, f"the name {name!r} does not say what the thing is"
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult) and is_text(node.left):
            if not isinstance(node.right, ast.Constant):
                yield node.lineno, "text is multiplied by a condition"
        elif isinstance(node, COMPREHENSIONS):
            if any(isinstance(inner, ast.NamedExpr) for inner in ast.walk(node)):
                yield node.lineno, "a comprehension holds a walrus"
        elif isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Tuple):
            parts = node.value.elts if isinstance(node.value, ast.Tuple) else []
            if len({type(part) for part in parts}) > 1:
                yield node.lineno, "unlike assignments are joined by a comma"


def public_callables():
    """Each public function, method and property, by name."""
    modules = xar_uq, xar_uq.plot, xar_uq.datasets
    named = {name: getattr(module, name) for module in modules for name in module.__all__}
    named["check_backend"] = xar_uq.testing.check_backend
    callables = {name: item for name, item in named.items() if inspect.isfunction(item)}
    for kind in xar_uq.SigmaModel, xar_uq.Forecast, xar_uq.Features, xar_uq.Training, Accessor:
        for name, item in vars(kind).items():
            if inspect.isfunction(item) and not name.startswith("_"):
                callables[f"{kind.__name__}.{name}"] = item
    return callables


def test_the_source_takes_one_step_a_line_and_names_things_by_what_they_are():
    faults = [
        f"{path.relative_to(PACKAGE)}:{line}: {fault}"
        for path in PACKAGE.rglob("*.py")
        for line, fault in faults_in(path)
    ]
    assert faults == []


@pytest.mark.parametrize("name", public_callables())
def test_a_public_function_describes_its_parameters_and_has_an_example(name):
    function = public_callables()[name]
    text = inspect.getdoc(function)
    headings = re.findall(r"^([*\w][*\w, ]*?)(?: :.*)?$", text.partition("Parameters\n")[2], re.M)
    described = {word.strip("* ") for heading in headings for word in heading.split(",")}
    assert set(inspect.signature(function).parameters) - {"self"} <= described
    assert ">>> " in text
