"""Print pip's constraints that hold every dependency, and those of the extras, at the lower bound in pyproject.toml."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8"))["project"]
needs = project["dependencies"] + [need for extra in project["optional-dependencies"].values() for need in extra]
bounds = (re.match(r"([\w-]+)>=([\d.]+)", need) for need in needs)
print("\n".join(sorted({f"{bound[1]}=={bound[2]}" for bound in bounds if bound})))
