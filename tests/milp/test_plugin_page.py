"""The backend in docs/guides/plugins.md passes the conformance suite."""

import re
from pathlib import Path

page = (Path(__file__).parents[2] / "docs/guides/plugins.md").read_text(encoding="utf-8")
namespace = {"__name__": __name__}
exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), namespace)
TestScipy = namespace["TestScipy"]
