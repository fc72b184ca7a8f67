"""Run the Python blocks of each tutorial as a notebook, so that its file can be plain Markdown."""

import re

from sphinx.application import Sphinx

NOTEBOOK_HEADER = """\
---
file_format: mystnb
kernelspec: {name: python3}
language_info: {name: python, pygments_lexer: python}
---
```{code-cell} python
:tags: [remove-cell]
# A tutorial that gets one of our warnings fails the build.
import warnings, pl_shadowgrouping
warnings.simplefilter("error", pl_shadowgrouping.ShadowGroupingWarning)
```
"""


def as_notebook(app: Sphinx, page: str, source: list[str]) -> None:
    if page.startswith("tutorials/"):
        cells = re.sub(r"^```python$", "```{code-cell} python", source[0], flags=re.MULTILINE)
        source[0] = NOTEBOOK_HEADER + cells


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", as_notebook)
    return {"parallel_read_safe": True}
