"""Print the lowest versions that pyproject.toml allows, as requirements for pip.

cyipopt is left out, because its lowest version has no wheel and needs an IPOPT to compile against.
"""

import tomllib
from pathlib import Path

EXTRAS = "examples", "files", "dask", "pyomo", "arviz"

text = (Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")
project = tomllib.loads(text)["project"]
requirements = list(project["dependencies"])
for extra in EXTRAS:
    requirements += project["optional-dependencies"][extra]
for requirement in requirements:
    if ";" not in requirement:  # a higher floor for one platform would clash with the general one
        print(requirement.replace(">=", "=="))
