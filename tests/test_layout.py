"""The rules of docs/architecture.md, and its recipe for a new family."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import jax
import mpmath as mp
import numpy as np
import pytest

from jaxcnd import CND, kernels, stats
from jaxcnd.noise import Mgf, Tail
from tests import oracles
from tests.stats import direct

ROOT = Path(__file__).parents[1]
FILES = [path.relative_to(ROOT) for path in (ROOT / "jaxcnd").rglob("*.py")]
NAMES = [".".join(path.with_suffix("").parts).removesuffix(".__init__") for path in FILES]
MODULES = {n: ast.parse((ROOT / path).read_text()) for n, path in zip(NAMES, FILES, strict=True)}
BELOW = {
    "_jax": [],
    "_math": ["_jax"],
    "_checks": ["_jax"],
    "_kinds": [],
    "_version": [],
    "tradeoffs": ["_math", "_checks"],
    "noise": ["tradeoffs", "_kinds"],
    "accounting": ["tradeoffs", "_kinds", "_version"],
    "training": ["noise", "accounting"],
    "montecarlo": ["_math", "_checks"],
    **{name: ["noise"] for name in ("stats", "audit", "kernels", "numpyro")},
    "exact": ["noise", "accounting"],
}


def package(module):
    return module.partition(".")[2].partition(".")[0]


def imports(module):
    """Yield every module of ours that is imported, inside functions and for typing too."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.Import):
            yield from ((a.name, a.name) for a in node.names if a.name in MODULES)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names if node.module in MODULES else []:
                inner = f"{node.module}.{alias.name}"
                yield node.module, inner if inner in MODULES else node.module


def reachable(name):
    return {name}.union(*map(reachable, BELOW[name]))


def test_packages_import_downward_and_through_their_neighbours_init():
    for module in MODULES:
        for named, _ in imports(module):
            if package(named) not in (package(module), "_jax", "_math"):
                assert named.count(".") <= 1, f"{module} reaches into {named}"
    for module in (m for m in MODULES if package(m) in BELOW):
        used = {package(target) for _, target in imports(module)}
        assert used <= reachable(package(module)), module


def test_there_are_no_circles():
    graph = {module: {target for _, target in imports(module)} for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_one_module_has_every_fragile_use_of_jax():
    fragile = re.compile(r"jax\.(core|extend|interpreters|_src|__version_info__|make_user)|\.eqns")
    users = [module for module, tree in MODULES.items() if fragile.search(ast.unparse(tree))]
    assert users == ["jaxcnd._jax.internals"]


@pytest.mark.parametrize("owner", sorted({*map(package, MODULES)} - {"_jax"}))
def test_a_module_is_for_both_back_ends_and_says_so_or_is_for_jax(owner):
    for module in (m for m in MODULES if package(m) == owner):
        names = {node.id for node in ast.walk(MODULES[module]) if isinstance(node, ast.Name)}
        says_so = "NumPy or JAX" in (ast.get_docstring(MODULES[module]) or "")
        assert ("xp" in names) == says_so, module
        # Only the mathematics at the bottom has a form for each.
        assert owner == "_math" or not ("xp" in names and names & {"jnp", "lax"}), module


def methods_of(*packages):
    trees = [tree for module, tree in MODULES.items() if package(module) in packages]
    classes = [node for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    names = {getattr(node, "name", "") for cls in classes for node in cls.body}
    return {name for name in names if re.match("_[a-z]", name)}


@pytest.mark.parametrize("owners", [("tradeoffs", "accounting"), ("noise",)])
def test_underscore_methods_stay_in_the_packages_that_define_them(owners):
    hooks = methods_of(*owners) - methods_of("_jax")
    for module, tree in MODULES.items():
        attributes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        used = {node.attr for node in attributes if getattr(node.value, "id", "") != "self"}
        assert package(module) in owners or not used & hooks - methods_of(package(module)), module


def test_every_distribution_is_in_noise():
    classes = [cls for base in (Tail, Mgf) for cls in [base, *base.__subclasses__()]]
    assert {package(cls.__module__) for cls in classes} == {"noise"}


@pytest.mark.slow
def test_a_family_added_from_the_page_alone():
    page, names = (ROOT / "docs" / "architecture.md").read_text(), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), names)
    family, x = names["LogisticDP"], np.array([-30.2, -2.2, 0.3, 4.0])
    noise = CND(family(0.7))
    exact = [float(oracles.cdf(oracles.logistic_dp(0.7), mp.mpf(v))) for v in x]
    np.testing.assert_allclose([noise.cdf(x), kernels.cdf(family(0.7), x)], [exact] * 2, rtol=1e-10)
    assert "while" not in str(
        jax.make_jaxpr(lambda s: CND(family(s)).sample(jax.random.key(0)))(1.0)
    )
    pvalue = direct.binomial_pvalue(18.4, 30, 0.5, lambda v: np.asarray(noise.cdf(v)), "less")
    assert stats.binomial_test(18.4, 30, 0.5, noise, "less").pvalue == pytest.approx(pvalue)


USERS_SCRIPT = """
import numpy as np
import jaxcnd
from jaxcnd import stats, training

noise = jaxcnd.Tulap([1, 2.0], np.zeros(2))
result: stats.TestResult = stats.binomial_test([[18.4]], 30, 0.5, noise, "greater")
stats.binomial_test(18.4, 30, 0.5, noise, alternative="bigger")  # wrong
stats.two_proportion_test(1, 5, 2, 5, noise, method="exact")  # wrong
training.guarantee(noise, norm="l3")  # wrong
jaxcnd.GaussianDP("1")  # wrong
name: str = result.pvalue  # wrong
"""


@pytest.mark.slow
def test_mypy_finds_the_mistakes_in_a_users_script(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(USERS_SCRIPT)
    command = [sys.executable, "-m", "mypy", "--cache-dir", tmp_path, script]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    wrong = [i for i, line in enumerate(USERS_SCRIPT.splitlines(), 1) if line.endswith("# wrong")]
    assert [int(i) for i in re.findall(r"script.py:(\d+): error", report)] == wrong, report
