"""What the package requires is what it imports."""

import ast
import re
import tomllib
from pathlib import Path

import pwcgpu

PACKAGE = Path(pwcgpu.__file__).parent


def test_every_required_package_is_imported():
    imported = set()
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported.update(alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                imported.add(node.module.partition(".")[0])
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    required = {re.match(r"[\w-]+", each)[0] for each in project["project"]["dependencies"]}
    assert {name.replace("-", "_") for name in required} <= imported
