"""What import-linter and mypy cannot see: the docs' picture, and untyped data between packages."""

import ast
import inspect
import re
import tomllib

import grimp
import networkx as nx
import pytest

from dsst_agents.node import loop
from tests.layout.sources import ROOT, SOURCES

UNTYPED = re.compile(r"(dict|Mapping)\[\w+, Any\]|list\[Any\]")
# They take or give what a user wrote, before it is checked.
AT_THE_EDGE = {
    "dsst_agents.plugin:Estimator",  # a plug-in's design and options are its own
    "dsst_agents.plugin:Model",
    "dsst_agents.core.packing:JsonObject",
    "dsst_agents.formats.literals:as_list",
    "dsst_agents.formats.literals:from_lists",
    "dsst_agents.scenario.load:load_scenario",
    "dsst_agents.scenario.load:ScenarioLike",  # what that takes
}


@pytest.mark.parametrize("top", ["launcher", "dsst_agents"])
def test_the_docs_show_the_layers_that_are_enforced(top):
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    (enforced,) = (each for each in contracts["contracts"] if each.get("containers") == [top])
    assert enforced["exhaustive"]  # so these are all that the tree has
    page = (ROOT / "docs" / "architecture.md").read_text()
    table = page.split(f"| `{top}/` |")[1].split("\n\n")[0]
    shown = [re.findall(r"`(\w+)", row.split("|")[1]) for row in table.splitlines()[2:]]
    assert shown == [layer.split(" | ") for layer in enforced["layers"]]


def test_the_files_that_the_architecture_names_exist():
    named = re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs" / "architecture.md").read_text())
    homes = ROOT, ROOT / "dsst_agents", ROOT / "launcher", ROOT / "dsst_agents" / "estimators"
    assert len(named) > 30
    assert [name for name in named if not any((home / name).exists() for home in homes)] == []


def package(module):
    return module.split(".")[:2]


def annotations(definition):
    """Those that a user of the function, class or alias meets."""
    if isinstance(definition, ast.FunctionDef):
        yield f"{ast.unparse(definition.args)} {ast.unparse(definition.returns)}"
    elif isinstance(definition, ast.ClassDef):
        for member in definition.body:
            name = getattr(member, "name", "")
            if name == "__init__":
                own = (each for each in ast.walk(member) if isinstance(each, ast.AnnAssign))
                yield from (
                    ast.unparse(each) for each in own if "._" not in ast.unparse(each.target)
                )
            if name == "__init__" or not name.startswith("_"):
                yield from annotations(member)
    elif isinstance(definition, ast.Assign | ast.AnnAssign):
        yield ast.unparse(definition)


def test_nothing_untyped_crosses_from_one_package_to_another():
    trees = {name: ast.parse(text) for name, text in SOURCES.items()}
    shared = set()
    for user, tree in trees.items():
        for node in ast.walk(tree):
            # A package's __init__ imports what it offers to the others.
            offers = f"{user}." in f"{getattr(node, 'module', '')}" and user != "dsst_agents"
            if isinstance(node, ast.ImportFrom) and (
                offers or package(node.module) != package(user)
            ):
                shared |= {f"{node.module}:{alias.name}" for alias in node.names}
                shared |= {f"{node.module}.{alias.name}:*" for alias in node.names}
    untyped = set()
    for module, tree in trees.items():
        for definition in tree.body:
            targets = getattr(definition, "targets", [getattr(definition, "target", None)])
            name = getattr(definition, "name", None) or getattr(targets[0], "id", "_")
            crosses = not name.startswith("_") and {f"{module}:{name}", f"{module}:*"} & shared
            if crosses and any(map(UNTYPED.search, annotations(definition))):
                untyped.add(f"{module}:{name}")
    assert untyped == AT_THE_EDGE


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and those for type checking count too."""
    graph = grimp.build_graph("dsst_agents", "launcher", cache_dir=None)
    imports = nx.DiGraph(
        (module, imported)
        for module in graph.modules
        for imported in graph.find_modules_directly_imported_by(module)
    )
    assert len(imports) > 200
    assert [group for group in nx.strongly_connected_components(imports) if len(group) > 1] == []


def test_the_architecture_lists_a_ticks_calls_in_their_order():
    page = (ROOT / "docs" / "architecture.md").read_text()
    shown = re.findall(r"^\| \d+ \| `(\w+\.\w+)`", page, re.MULTILINE)
    source = inspect.getsource(loop.run)
    places = [source.rindex(f"{call}(") for call in shown]
    assert len(shown) == 10 and places == sorted(places)
