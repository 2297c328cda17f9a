"""Optional packages: what is required where, and what is said when one cannot serve."""

import os
import shutil
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from support import ROOT

import mpecblp as blp
from mpecblp.errors import require
from mpecblp.solvers import ipopt_library

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]


def required(texts, name, python, system, machine):
    place = {"python_version": python, "sys_platform": system, "platform_machine": machine}
    named = [need for need in map(Requirement, texts) if need.name == name]
    return [need.specifier for need in named if not need.marker or need.marker.evaluate(place)]


@pytest.mark.parametrize(
    ("place", "has_wheel"),
    [
        (("3.11", "linux", "x86_64"), True),
        (("3.13", "darwin", "arm64"), True),
        (("3.13", "win32", "AMD64"), True),
        (("3.14", "linux", "x86_64"), False),
        (("3.13", "darwin", "x86_64"), False),
    ],
)
def test_the_tests_need_cyipopt_only_where_it_has_a_wheel(place, has_wheel):
    texts = PROJECT["optional-dependencies"]["test"]
    assert bool(required(texts, "cyipopt-wheels", *place)) == has_wheel


def test_versions_with_known_faults_are_ruled_out():
    place = "3.13", "darwin", "arm64"
    (cyipopt,) = required(PROJECT["optional-dependencies"]["cyipopt"], "cyipopt", *place)
    assert "1.5.0" not in cyipopt  # its solve() fails on an array of multipliers
    assert not all("2.3.4" in each for each in required(PROJECT["dependencies"], "numpy", *place))


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("raise ImportError('libipopt.so.3: cannot open')", "libipopt.so.3: cannot open"),
        ("raise OSError('DLL load failed')", "DLL load failed"),
        ("raise ValueError('numpy.dtype size changed')", "numpy.dtype size changed"),
        ("import its_own_dependency", "No module named 'its_own_dependency'"),
    ],
)
def test_a_package_that_does_not_load_gives_its_reason(tmp_path, monkeypatch, source, reason):
    (tmp_path / "broken_extra.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(blp.InputError, match=f"installed but does not load: .*{reason}"):
        require("broken_extra", "files")


def test_an_absent_package_names_its_extra():
    with pytest.raises(blp.InputError, match=r'absent_extra: pip install "mpecblp\[files\]"$'):
        require("absent_extra.part", "files")


SOLVER = """
import warnings
from mpecblp.runtime import running
from mpecblp.solvers.cyipopt_solver import CyipoptSolver
with running(1), warnings.catch_warnings(record=True) as given:
    CyipoptSolver({})
print(["not your own build" in str(each.message) for each in given])
"""


@pytest.mark.thorough
@pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cc") or not ipopt_library.bundled_file(),
    reason="needs Linux's loader, a compiler and CasADi's wheel",
)
@pytest.mark.parametrize(("first", "warned"), [("", "[True]"), ("import cyipopt", "[]")])
def test_the_user_is_told_if_cyipopt_gets_casadis_ipopt(tmp_path, first, warned):
    (tmp_path / "empty.c").write_text("int nothing;")
    build = ["cc", "-shared", "-fPIC", "empty.c", "-o"]
    subprocess.run([*build, "libipopt.so.3", "-Wl,-soname,libipopt.so.3"], cwd=tmp_path, check=True)
    linked = ["-Wl,--no-as-needed", "libipopt.so.3", f"-Wl,-rpath,{tmp_path}"]
    subprocess.run([*build, "wrapper.so", *linked], cwd=tmp_path, check=True)
    wrapper = str(tmp_path / "wrapper.so")
    (tmp_path / "cyipopt.py").write_text(f"import ctypes\nctypes.CDLL({wrapper!r})")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    command = [sys.executable, "-c", first + SOLVER]
    assert subprocess.check_output(command, env=environment, text=True).splitlines()[-1] == warned
