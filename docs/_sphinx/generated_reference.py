"""Describe the options on one page of the reference, and link to it from each function."""

import itertools
import re
import textwrap

from docutils.nodes import Node
from sphinx.application import Sphinx
from sphinx.pycode import ModuleAnalyzer
from sphinx.util.docutils import SphinxDirective

OPTIONS_MODULE = "pl_shadowgrouping.options"
OPTIONS_LINK = "The other keyword arguments are the :doc:`options </reference/options>`."
TYPE_AND_DEFAULT = re.compile(r"Annotated\[(.*), Default\((.*)\)]")
BEFORE_NAPOLEON = 400  # Napoleon rewrites the docstring's sections at priority 500


class Options(SphinxDirective):
    """List the options that a class declares, each with its type, its default and its text."""

    required_arguments = 1

    def run(self) -> list[Node]:
        source = ModuleAnalyzer.for_module(OPTIONS_MODULE)
        self.env.note_dependency(source.srcname)
        entries = []
        for (owner, name), lines in source.find_attr_docs().items():
            if owner == self.arguments[0]:
                declared = source.annotations[owner, name]
                kind, default = TYPE_AND_DEFAULT.fullmatch(declared).groups()
                body = "\n".join([f":type: {kind}", f":value: {default}", "", *lines])
                entries.append(f".. py:data:: {name}\n{textwrap.indent(body, '   ')}")
        if not entries:
            raise self.error(f"{OPTIONS_MODULE}.{self.arguments[0]} describes no option.")
        return self.parse_text_to_nodes("\n".join(entries))


def link_options(app: Sphinx, what: str, name: str, obj: object, options: object, lines: list[str]):
    """Replace the section "Keyword Args", which `help` shows for each function, by a link."""
    if "Keyword Args:" in lines:
        start = lines.index("Keyword Args:")
        section = list(itertools.takewhile(bool, lines[start:]))
        lines[start : start + len(section)] = [OPTIONS_LINK]


def hide_constructor(app: Sphinx, what: str, *_: object) -> tuple[str, None] | None:
    """Users get the public classes from functions, and never call them."""
    return ("", None) if what == "class" else None


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_directive("shared-options", Options)
    app.connect("autodoc-process-docstring", link_options, priority=BEFORE_NAPOLEON)
    app.connect("autodoc-process-signature", hide_constructor)
    return {"parallel_read_safe": True}
