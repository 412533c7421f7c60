"""What gives a function a new fingerprint, and what does not."""

import json
import math
import os
import subprocess
import sys

import pytest

import morbdo
from morbdo.execution.cache.fingerprint import Fingerprint

PRELUDE = "import dataclasses, enum, functools, math, threading, types, morbdo, numpy as np\n"

# Each defines f, and differs in what it computes when @@ is 1 and when it is 2.
SOURCES = {
    "code": "f = lambda x: x + @@",
    "operator": "f = eval('lambda x: x ' + '+-'[@@ - 1] + ' 1')",
    "library function": "f = eval('lambda x: np.' + ['sin', 'cos'][@@ - 1] + '(x)')",
    "imported ufunc": "g = [np.sin, np.cos][@@ - 1]\nf = lambda x: g(x)",
    "default": "def f(x, k=@@): return k * x",
    "keyword default": "def f(x, *, k=@@): return k * x",
    "closure": "f = (lambda k: lambda x: k * x)(@@)",
    "global": "K = @@\ndef f(x): return K * x",
    "global in a comprehension": "K = @@\ndef f(x): return sum(K for _ in range(3))",
    "helper of a helper": "def h(): return @@\ndef g(): return h()\ndef f(x): return g()",
    "recursion": "def f(x): return @@ if x < 0 else f(x - 1)",
    "cached helper": "@functools.cache\ndef g(): return @@\nf = lambda x: g()",
    "partial": "f = functools.partial(lambda x, k: k * x, k=@@)",
    "pointwise": "f = morbdo.pointwise(lambda x: @@)",
    "vectorize": "f = np.vectorize(lambda x: @@)",
    "attribute": "def f(x): return f.k\nf.k = @@",
    "array": "A = np.ones(5000); A[2500] = @@\nf = lambda x: A.sum()",
    "long list": "A = [0.0] * 99 + [@@]\nf = lambda x: sum(A)",
    "nested dict": "A = {'a': {'b': [0, {'c': @@}]}}\nf = lambda x: A",
    "dict order": "A = dict([('a', 1), ('b', 2)][:: 3 - 2 * @@])\nf = lambda x: [*A.values()][0]",
    "object as key": "A = {object(): @@, object(): 0}\nf = lambda x: sum(A.values())",
    "set": "A = {'a', 'b', 'c', ('d', @@)}\nf = lambda x: x in {'p', 'q', 'r'} or A",
    "state": "class M:\n def __init__(s): s.k, s.lock = K, threading.Lock()\n"
    " def __call__(s, x): return s.k\nK = @@; f = M(); del K",
    "inherited": "class A:\n k = property(lambda s: @@)\nclass B(A):\n def m(s, x): return s.k\nf = B().m",
    "static method": "class A:\n @staticmethod\n def k(): return @@\nf = lambda x: A.k()",
    "cached property": "class A:\n k = functools.cached_property(lambda s: @@)\na = A()\nf = lambda x: a.k",
    "slots": "class A:\n __slots__ = ('k',)\na = A(); a.k = @@\nf = lambda x: a.k",
    "dataclass": "@dataclasses.dataclass(frozen=True)\nclass A:\n k: float\na = A(@@)\nf = lambda x: a.k",
    "named tuple": "import typing\nclass A(typing.NamedTuple):\n k: float\na = A(@@)\nf = lambda x: a.k",
    "enum": "class A(enum.Enum):\n k = @@\nf = lambda x: A.k.value",
    "morbdo's own": "load = morbdo.Gumbel(@@, 1)\nf = lambda x: load.mean",
    "cycle": "a = types.SimpleNamespace(k=@@); a.me = [a]\nf = lambda x: a.k",
    "distribution": "import scipy.stats\nn = scipy.stats.norm(@@)\nf = lambda x: n.cdf(x)",
    "shared value": "import multiprocessing\nv = multiprocessing.Value('i', @@)\nf = lambda x: v.value",
    "spline": "import scipy.interpolate as i\ns = i.CubicSpline([0, 1], [0, @@])\nf = lambda x: s(x)",
}


def digest(source, value=1):
    namespace = {"__name__": "model"}
    exec(PRELUDE + source.replace("@@", str(value)), namespace)
    return Fingerprint(namespace["f"]).digest


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_a_change_gives_a_new_fingerprint(source):
    assert digest(source, 1) == digest(source, 1) != digest(source, 2)


def test_fingerprints_are_the_same_in_every_process():
    script = (
        f"import runpy\nt = runpy.run_path({__file__!r})\nprint(*map(t['digest'], t['SOURCES'].values()))"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script], env={**os.environ, "PYTHONHASHSEED": "7"}
    )
    assert dict(zip(SOURCES, printed.decode().split(), strict=True)) == {
        n: digest(s) for n, s in SOURCES.items()
    }


def test_comments_docstrings_lines_and_unused_globals_change_nothing():
    plain = "K = 2\ndef f(x):\n    return K * x + 1"
    edited = 'OTHER = 5\n\nK = 2\n\n\ndef f(x):\n    "Stress."\n    # in MPa\n    return (K * x\n        + 1)'
    assert digest(plain) == digest(edited)


@pytest.mark.parametrize(
    "source",
    [
        "import sibling\nf = lambda x: sibling.g()",
        "from sibling import g\nf = lambda x: g()",
        "import sibling\nf = lambda x: getattr(sibling, 'g')()",
        "def f(x):\n import sibling\n return sibling.g()",
        "import importlib\nf = lambda x: importlib.import_module('sibling').g()",
        "def f(x):\n from sibling import g\n return g()",
    ],
)
def test_a_change_in_a_sibling_module_is_noticed(tmp_path, monkeypatch, source):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    digests = []
    for value in (1, 1, 2):
        (tmp_path / "sibling.py").write_text(f"K = {value}\ndef g(): return K")
        digests.append(digest(source))
        del sys.modules["sibling"]
    assert digests[0] == digests[1] != digests[2]


def test_a_change_in_a_commands_definition_is_noticed(bench):
    variants = [{}, {"crash_above": 1}, {"env": {"A": 1}}, {"read": lambda f: 1}, {"read": lambda f: 2}]
    variants += [{"templates": {"deck": "1\n"}}, {"templates": {"deck": "2\n"}}]
    digests = [Fingerprint(bench.command(**options)).digest for options in variants]
    assert len(set(digests)) == len(variants)
    assert Fingerprint(bench.command(timeout=5, folder="runs")).digest == digests[0]


def test_the_names_of_local_variables_change_nothing():
    source = "def f(x):\n    NAME = 2 * x\n    return sum(NAME * i for i in range(3))"
    assert digest(source.replace("NAME", "a")) == digest(source.replace("NAME", "twice"))


def test_another_build_of_python_changes_nothing(monkeypatch):
    """One build has `math` as a file, and another has it built in."""
    source = "import json\nf = lambda x: math.sqrt(json.loads(x))"
    before = digest(source)
    monkeypatch.setattr(math, "__file__", os.__file__, raising=False)
    monkeypatch.setattr(json, "__file__", os.__file__)
    assert digest(source) == before


def test_moving_morbdos_own_modules_changes_nothing(monkeypatch):
    source = SOURCES["morbdo's own"]
    before = digest(source)
    monkeypatch.setattr(morbdo.Gumbel, "__module__", "morbdo.errors")
    assert digest(source) == before
