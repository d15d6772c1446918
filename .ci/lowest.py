"""Print the lowest version that pyproject.toml allows of each package that users install, for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["spss"], *extras["arviz"]):
    print(requirement.replace(">=", "=="))
