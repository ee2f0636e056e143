import ast
import re
import types
from pathlib import Path

import pytest

RECIPES = Path(__file__).parents[2] / "docs" / "neural-networks.md"


@pytest.fixture(scope="session")
def recipes():
    """The functions of docs/neural-networks.md, so that the tests run what users paste."""
    source = "\n".join(re.findall(r"```python\n(.*?)```", RECIPES.read_text("utf-8"), re.DOTALL))
    kinds = ast.Import | ast.ImportFrom | ast.FunctionDef | ast.ClassDef
    definitions = [node for node in ast.parse(source).body if isinstance(node, kinds)]
    namespace = {"__name__": __name__}
    exec(compile(ast.Module(definitions, []), RECIPES, "exec"), namespace)
    return types.SimpleNamespace(**namespace)
