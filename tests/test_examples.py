"""Every example in the README, the docs and the notebooks runs as a user would run it."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
EXECUTE = (
    "import sys, nbclient, nbformat;"
    "nbclient.NotebookClient(nbformat.read(sys.argv[1], 4), timeout=900).execute()"
)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run(command, folder):
    """Run with a user's settings, but for the compilation cache."""
    environment = {k: v for k, v in os.environ.items() if k not in ("JAX_ENABLE_X64", "XLA_FLAGS")}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "language"),
    [(p, language) for p in PAGES for language in ("python", "sh") if blocks(p, language)],
    ids=lambda x: getattr(x, "stem", x),
)
def test_docs(page, language, tmp_path):
    shutil.copytree(ROOT / "docs" / "examples", tmp_path, dirs_exist_ok=True)
    python = [sys.executable, "-W", "error::DeprecationWarning", "-c"]
    shell = ["bash", "-euo", "pipefail", "-c"]
    run([*(python if language == "python" else shell), "\n".join(blocks(page, language))], tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks(notebook, tmp_path):
    run([sys.executable, "-c", EXECUTE, str(notebook)], tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#\s]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
