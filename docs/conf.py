"""How Sphinx makes a site of these pages.

The pages are plain Markdown, so that they also read well in the repository. What only the site
needs is added here, as each page is read.
"""

import re
from pathlib import Path
from typing import Any

import eroc_lightning

project = "eroc_lightning"
release = eroc_lightning.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
nitpicky = True
myst_heading_anchors = 4
smartquotes_action = "D"  # dashes alone: the prime in d' is no quotation mark
highlight_language = "text"
default_role = "code"
autodoc_typehints = "none"  # the docstrings give shapes and units, which types do not
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
add_module_names = False
html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]

# The methods that users call or write. The others serve the package itself.
METHODS = {
    "Study": "run",
    "SimulatedTask": "draw",
    "Background": "sample, check",
    "Operator": "A, A_adjoint, prepare",
    "Utility": "__call__, surrogate",
    "Observer": "__call__, rate, fit, decide",
    "ReaderStudy": "of, with_model, mean_curves",
}


def entry(name: str) -> str:
    """The directive that shows a public name's docstring."""
    if not isinstance(getattr(eroc_lightning, name), type):
        return f".. autofunction:: eroc_lightning.{name}\n"
    directive = f".. autoclass:: eroc_lightning.{name}\n"
    if name in METHODS:
        directive += f"   :members: {METHODS[name]}\n   :special-members: __call__\n"
    return directive


def with_entries(table: re.Match[str]) -> str:
    """A table of api.md, followed by an entry for each name in its first column."""
    names = [n for row in table[0].splitlines() for n in re.findall(r"`(\w+)`", row.split("|")[1])]
    return f"{table[0]}\n```{{eval-rst}}\n" + "\n".join(map(entry, names)) + "```\n"


def read_page(app: Any, page: str, source: list[str]) -> None:
    text = source[0].replace("](../README.md", "](index.md")
    if page == "index":
        readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
        text = re.sub(r"\]\((?!#|http)", "](../", readme).replace("](../docs/", "](") + text
    if page == "api":
        text = re.sub(r"(?m)(^\|.*\n)+", with_entries, text)
    source[0] = text


def read_docstring(app: Any, what: str, name: str, obj: Any, options: Any, lines: list) -> None:
    """In our equations | and * are mathematics, and not reStructuredText's markup."""
    for i, line in enumerate(lines):
        if line.lstrip().startswith(">>>"):
            break
        lines[i] = re.sub(r"(`[^`]*`)|[|*]", lambda found: found[1] or f"\\{found[0]}", line)


def setup(app: Any) -> None:
    app.connect("source-read", read_page)
    app.connect("autodoc-process-docstring", read_docstring, priority=100)
