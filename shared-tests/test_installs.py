"""Each way of installing gives a package that works away from the checkout."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
WINNER = "educ + exper + union + married"
in_git = pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a git checkout")


def run(*command, cwd, **env):
    done = subprocess.run(command, cwd=cwd, env=os.environ | env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=in_git)])
def test_python_runs_the_example_without_r(tmp_path, source):
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT, cwd=tmp_path)
        (package,) = tmp_path.glob("*.whl")
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--target",
        "site",
        package,
        cwd=tmp_path,
    )
    example = (ROOT / "python/examples/wages.py").read_text()
    script = f"import sys; sys.modules['rpy2'] = None\n{example}\nprint(sys.modules['klic'])"
    printed = run(sys.executable, "-c", script, cwd=tmp_path, PYTHONPATH="site", PATH="")
    assert WINNER in printed
    assert str(tmp_path / "site") in printed


@in_git
def test_r_installs_from_a_git_url(rscript, tmp_path):
    (tmp_path / "library").mkdir()
    script = f"""
        remotes::install_git("{ROOT.as_uri()}", lib = "library", git = "external",
                             dependencies = FALSE, upgrade = "never", force = TRUE,
                             INSTALL_opts = c("--no-byte-compile", "--no-docs"))
        library(klic, lib.loc = "library")
        stopifnot(!reticulate::py_available())
        print(klic_select(lwage ~ {WINNER}, klic_data("wages"), nr, year))
        cat(reticulate::import("klic")[["__file__"]])
    """
    (tmp_path / "install.R").write_text(script)
    printed = run("Rscript", "install.R", cwd=tmp_path)
    assert WINNER in printed
    assert "library/klic/python" in printed
