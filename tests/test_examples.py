"""Every example in the README, the docs and the notebooks runs as a user would run it."""

import os
import re
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
README = ROOT / "README.md"
MANUAL = sorted((ROOT / "docs").rglob("*.md"))
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
OPTIMISED = ("tutorial", "hedging")  # on the other pages, most of the time is compilation
EXECUTE = (
    "import sys, nbclient, nbformat;"
    "nbclient.NotebookClient(nbformat.read(sys.argv[1], 4), timeout=900).execute()"
)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run(command, folder, optimised=True):
    """Run with a user's settings, but for the compilation cache and perhaps XLA's optimiser."""
    ours = ("JAX_ENABLE_X64", "XLA_FLAGS" * optimised)
    environment = {k: v for k, v in os.environ.items() if k not in ours}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_readme_works_as_typed_from_the_root_of_a_clone(tmp_path):
    """This installation stands in for the one that make would create; .ci/install tries that."""
    unneeded = shutil.ignore_patterns(".*", "build", "site", "jaxgreeks", "*.egg-info")
    shutil.copytree(ROOT, tmp_path, ignore=unneeded, dirs_exist_ok=True)
    (tmp_path / "jaxgreeks").symlink_to(ROOT / "jaxgreeks")
    (tmp_path / ".venv" / "bin").mkdir(parents=True)
    for name in ("jaxgreeks", "mkdocs"):
        (tmp_path / ".venv" / "bin" / name).symlink_to(Path(sys.executable).parent / name)
    for stamp in (".installed", ".developer"):
        (tmp_path / ".venv" / stamp).touch()
    assert not blocks(README, "text")  # every command is in a block that is run
    for line in "".join(blocks(README, "sh")).splitlines():
        run(["bash", "-c", line.replace("make test", "make --dry-run test")], tmp_path)
    run([sys.executable, "-c", "\n".join(blocks(README, "python"))], tmp_path)
    assert "Who is systemic" in (tmp_path / "report.html").read_text(encoding="utf-8")

    reference = (tmp_path / "site" / "api.html").read_text(encoding="utf-8")
    assert ":func:" not in reference
    for package in re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE):
        for name in import_module(package).__all__:
            assert re.search(rf'id="{package}\.{name}"|<code>{package}\.{name}<', reference), name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "language"),
    [(p, language) for p in MANUAL for language in ("python", "sh") if blocks(p, language)],
    ids=lambda x: getattr(x, "stem", x),
)
def test_docs(page, language, tmp_path):
    shutil.copytree(ROOT / "docs" / "examples", tmp_path, dirs_exist_ok=True)
    python = [sys.executable, "-W", "error::DeprecationWarning", "-c"]
    shell = ["bash", "-euo", "pipefail", "-c"]
    code = "\n".join(blocks(page, language))
    printed = run(
        [*(python if language == "python" else shell), code], tmp_path, page.stem in OPTIMISED
    )
    if page.stem == "tutorial":  # the conclusions that it draws
        for claim in (
            "Alder passes on the largest",
            "2 of 5 firms default",
            "5 of 5 firms default",
        ):
            assert claim in printed


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks(notebook, tmp_path):
    run([sys.executable, "-c", EXECUTE, str(notebook)], tmp_path)


@pytest.mark.parametrize("page", [README, *MANUAL], ids=lambda path: path.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#\s]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
