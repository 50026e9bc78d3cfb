"""The settings of Sphinx, which builds the site from these pages: see scripts/docs.

The pages are plain Markdown, with no directive of Sphinx, so that they also read well as files.
What only the site has is added here: the navigation, the docstrings and the commands' flags.
"""

import argparse
import re
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import dlra_mpi
from dlra_mpi.cli.parser import make_parser

project, version = "dlra_mpi", dlra_mpi.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "py:obj"  # a `name` in a docstring links to that name, if it is documented
add_module_names = False
smartquotes = False  # the quotes in a docstring are Python's
autodoc_typehints = "none"  # the docstrings give the types, in the user's terms
autodoc_member_order = "alphabetical"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
html_theme, html_title = "furo", f"dlra_mpi {version}"
html_math_renderer = "mathml"
html_show_copyright = False
html_static_path, html_css_files = ["static"], ["site.css"]

# Classes that users receive and never construct, with the module of any that is not exported
_RETURNED = {
    "Result": "",
    "Snapshot": "",
    "Run": "",
    "Estimate": "",
    "Observed": ".analysis.observed",
    "Answers": ".driver.estimating.answers",
    "Answer": ".driver.estimating.answers",
}
_WITH_METHODS = ("Result", "Snapshot", "Run")


def _navigation(page: str) -> str:
    """Turn each section of the front page into a part of the side bar, with the pages it lists."""
    for title, body in re.findall(r"(?ms)^## (.*?)\n(.*?)(?=^## |\Z)", page):
        if names := re.findall(r"(?m)^- \[.*?\]\((\S+)\.md\)", body):
            page += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {title}", *names, "```\n"])
    return page


def _docstring(name: str) -> str:
    """Return the directive that renders the docstring of a public name."""
    module, thing = "dlra_mpi" + _RETURNED.get(name, ""), getattr(dlra_mpi, name, type)
    kind = "class" if isinstance(thing, type) else "function"
    is_returned = name in _RETURNED or (kind == "class" and issubclass(thing, BaseException))
    lines = [f".. currentmodule:: {module}", f".. auto{kind}:: {name}" + "()" * is_returned]
    if name in _WITH_METHODS:
        methods = [key for key in dir(thing) if key[0] != "_" and callable(getattr(thing, key))]
        lines += [f"   :members: {', '.join(methods)}", "   :inherited-members:"]
    return "\n".join(["\n```{eval-rst}", *lines, "```\n"])


def _reference(page: str) -> str:
    """Append to each section the docstrings of the names in its table, and link those names."""
    row, sections = re.compile(r"(?m)^\| `(\w+)` \|"), re.split(r"(?m)^(?=## )", page)
    if missing := set(dlra_mpi.__all__) - {*row.findall(page), "__version__"}:
        raise ValueError(f"docs/api.md does not list {', '.join(sorted(missing))}")
    return "\n".join(
        row.sub(lambda found: f"| {{py:obj}}`~.{found[1]}` |", section)
        + "".join(map(_docstring, row.findall(section)))
        for section in sections
    )


def _flags(page: str) -> str:
    """Append the help text of every command."""
    (commands,) = (a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        page += f"\n## dlra {name}\n\n```text\n{parser.format_help()}```\n"
    return page


def _complete(app: Any, name: str, source: list[str]) -> None:
    if addition := {"index": _navigation, "api": _reference, "commands": _flags}.get(name):
        source[0] = addition(source[0])


def _typeset(translator: Any, node: Any) -> None:
    """Write a formula as MathML, which a browser shows with no script and no network."""
    if re.search(r"frac\d", node.astext()):  # the converter would read \frac12 as twelve
        raise ValueError(f"write the parts of a fraction in braces: {node.astext()}")
    is_block = isinstance(node, nodes.math_block)
    formula = tex2mathml(node.astext(), as_block=is_block)
    translator.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.connect("source-read", _complete)
    app.add_html_math_renderer("mathml", (_typeset, None), (_typeset, None))
