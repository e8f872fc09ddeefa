"""What MkDocs needs to build pages and docstrings that are written to be read in the repository."""

import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent


def on_files(files: Files, config: Any) -> Files:
    """Add the notebooks, which are outside ``docs``, as downloads."""
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point the links to notebooks and to the folder of examples at their places in the site."""
    markdown = markdown.replace("](../notebooks/", "](notebooks/")
    return markdown.replace("](examples/)", "](examples/README.md)")


class SphinxRoles(griffe.Extension):
    """Turn the docstrings' roles, such as ``:func:``, and literal blocks into Markdown."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            plain = re.sub(r":(?:func|class|meth|attr|data|mod):`~?", "`", obj.docstring.value)
            obj.docstring.value = re.sub(r"::$", ":", plain, flags=re.MULTILINE)
