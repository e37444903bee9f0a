import csv
import json
import os
import re
import runpy
import signal
import subprocess
import sys
import time
import types

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcnd
from jaxcnd import montecarlo
from jaxcnd._study import experiments
from jaxcnd.cli import main
from jaxcnd.montecarlo import _program
from tests.stats import direct, whole


@pytest.fixture
def run(capsys):
    def run(line, *more):
        try:
            status = main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_version_and_help(run):
    assert run("--version")[:2] == (0, f"jaxcnd {jaxcnd.__version__}\n")
    assert all(command in run("--help")[1] for command in ("sample", "test", "account", "study"))


def test_sample_writes_draws_and_keeps_existing_files(run, tmp_path):
    path = tmp_path / "draws.npy"
    status, out, _ = run("sample --epsilon 0.5 --draws 1e5 --seed 1 --output", path)
    assert status == 0 and "aspirin" in out and "NOT PRIVATE" in out
    draws = np.load(path)
    assert stats.kstest(draws, lambda x: direct.tulap_cdf(x, 0.5)).pvalue > 1e-3
    assert "--overwrite" in run("sample --draws 1e5 --output", path)[2]
    assert run("sample --epsilon 0.5 --draws 1e5 --overwrite --output", path)[0] == 0
    assert not np.array_equal(np.load(path), draws) and list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_the_salk_trial_noisy_and_raw(run):
    report = json.loads(
        run("test 57.4 200745 141.7 201229 --noisy --epsilon 1 --alternative less --json")[1]
    )
    assert report["pvalue"] == pytest.approx(2.28560758e-09, rel=1e-3) and report["converged"]
    assert report["guarantee"] == {"family": "ApproxDP", "epsilon": 1, "delta": 0}
    raw = "test 57 200,745 142 201,229 --epsilon 1 --alternative less"
    first, second = (json.loads(run(raw, "--json")[1]) for _ in range(2))
    assert first["noise"] == "exact" and first["groups"] != second["groups"]
    seeded = run(raw, "--seed", 3)[1]
    assert seeded == run(raw, "--seed", 3)[1] and "NOT PRIVATE" in seeded and "spent" not in seeded


@pytest.mark.slow
def test_a_ratio_a_margin_and_a_sensitivity(run):
    line = "test 20.3 30 21.6 40 --noisy --mu 1 --sensitivity 2 --margin -10% --alternative greater"
    report, data = json.loads(run(line, "--json")[1]), (20.3, 30, 21.6, 40)
    bins = direct.noise_bins(
        lambda x: np.asarray(jaxcnd.CND(jaxcnd.GaussianDP(1)).cdf(x / 2)), 20, 64
    )
    rate = (20.3 + 21.6 + 3) / 70
    below = direct.difference_cdf(20.3 / 30 - 21.6 / 40, *data[1::2], (rate - 0.1, rate), bins)
    assert report["pvalue"] == pytest.approx(1 - below, abs=1e-5)
    assert (
        report["ratio"]["interval"][0] < report["ratio"]["estimate"] == pytest.approx(1.2531, 1e-4)
    )
    assert re.search(
        r"/ group 2: no estimate.*, inf\)", run("test 9 30 -0.4 30 --noisy --epsilon 1")[1]
    )
    assert "at least 1" in run("test 9 30 --epsilon 1 --sensitivity 1/30")[2]
    assert "--margin is for two" in run("test 9 30 --epsilon 1 --margin 0.1")[2]
    unit, scaled = (
        json.loads(run("test 9 30 --epsilon 1 --seed 0 --json --sensitivity", s)[1]) for s in (1, 3)
    )
    added = [report["groups"][0]["noisy_count"] - 9 for report in (unit, scaled)]
    assert added[1] == pytest.approx(3 * added[0])


def test_other_peoples_noise(run):
    line = "test 40 500 --p 5% --alternative greater --noisy --noise discrete-gaussian"
    assert "p-value: 0.004429" in run(line, "--sigma", 2)[1]
    for rest, message in [
        ("--scale 2", "takes --sigma"),
        ("--sigma 0", "--sigma must be positive"),
        ("--sigma 2 --epsilon 1", "not allowed with"),
    ]:
        assert message in run(f"{line} {rest}")[2]
    assert "needs --noisy" in run("test 40 500 --noise laplace --scale 2")[2]
    assert "whole number" in run("test 4.5 50 --noisy --noise discrete-laplace --scale 2")[2]
    assert "goes with --noise" in run("test 40 500 --epsilon 1 --sigma 2")[2]
    _, out, errors = run("test -9 30 --noisy --noise discrete-gaussian --sigma 2")
    assert "a single point" in out and not errors


def test_three_groups(run):
    line = "test 20/100 31/110 36/120 --epsilon 30"
    status, out, errors = run(line, "--whole", "--json")
    exact, report = stats.chi2_contingency([[20, 31, 36], [80, 79, 84]]).pvalue, json.loads(out)
    assert (status, errors, len(report["groups"])) == (0, "", 3)
    assert report["pvalue"] == pytest.approx(exact, abs=0.03)
    _, out, errors = run(line, "--sensitivity", 2)
    assert "standard error" in out and not errors
    assert "equal rates, without" in run(line, "--alternative", "less")[2]


def test_plan(run, tmp_path):
    assert ": 181\n" in run("plan 0.4 --p 0.3 --epsilon 1")[1]
    line = f"plan 50% 60% --epsilon 0.1 --alternative less --power 0.503 --plot {tmp_path}/n.png"
    report = json.loads(run(line, "--json")[1])
    assert report["sizes"] == pytest.approx([400, 400], abs=1)
    plain = (1.6449 * 0.495**0.5 + 0.0075 * 0.49**0.5) ** 2 / 0.01
    assert report["nonprivate_sizes"][0] == pytest.approx(plain, abs=2)
    assert (tmp_path / "n.png").read_bytes().startswith(b"\x89PNG") and "--overwrite" in run(line)[
        2
    ]
    out = run("plan 0.5 0.5 --epsilon 1 --margin -0.1 --alternative greater --allocation 2")[1]
    first, second = map(int, re.search(r": (\d+) and (\d+), ", out).groups())
    assert second == 2 * first
    for line, message in ("0.5 0.5", "must differ"), ("0.4 --power 1%", "above --alpha"):
        status, _, errors = run(f"plan {line} --epsilon 1")
        assert status == 1 and message in errors


@pytest.mark.slow
def test_one_group(run):
    out = run("test 18.4 30 --noisy --epsilon 1")[1]
    assert "p-value: 0.2635" in out and "95% interval (0.4158, 0.7855)" in out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("typed", "clean"),
    [
        ("1,234 20,000 --confidence 95%", "1234 20000 --confidence 0.95"),
        ("1,234.5/200,745 --p 1/3", f"1234.5 200745 --p {1 / 3!r}"),
        ("-2.3e-1 30 --p 1.1%", "-0.23 30 --p 0.011"),
        ("1.000 3e1", "1 30"),
    ],
)
def test_numbers_as_people_type_them(run, typed, clean):
    first, second = (run(f"test {line} --noisy --epsilon 1/2 --json") for line in (typed, clean))
    assert first == second and first[0] == 0


def test_a_whole_noisy_count_needs_its_flag(run):
    line = "test 12 100 --noisy --epsilon 1 --p 5% --json"
    _, out, errors = run(line, "--whole")
    assert json.loads(out)["pvalue"] == pytest.approx(0.014095, abs=1e-6) and not errors
    status, _, errors = run(line)
    assert status == 0 and "warning" in errors and "pass --whole" in errors
    assert not run("test 12.1 100 --noisy --epsilon 1")[2]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["", "--seed 1"])
def test_a_whole_release_can_be_analysed_again_as_printed(run, source):
    released = run(f"test 1 100 --epsilon 0.5 --p 5% --whole {source}")[1]
    count = re.search(r"noisy count (-?\d+) of", released)[1]
    again = run(f"test {count} 100 --noisy --epsilon 0.5 --p 5% --whole")[1]
    assert again.splitlines()[:2] == released.splitlines()[:2]
    assert f"p-value: {whole.pvalues(int(count), 100, '0.05', epsilon=0.5):.4g} " in again


@pytest.mark.slow
def test_whole_noise_for_two_groups_plans_and_samples(run):
    line = "test 10 30 19 30 --noisy --whole --epsilon 1 --alternative less --json"
    pmf = whole.law(30, 29 / 60)[1]
    assert json.loads(run(line)[1])["pvalue"] == pytest.approx(
        np.convolve(pmf, pmf[::-1])[: pmf.size - 9].sum(), abs=1e-5
    )
    assert "pass --whole" in run(line.replace("--whole", ""))[2]
    assert ": 115\n" in run("plan 8% --p 2% --epsilon 1 --alternative greater --whole")[1]
    scaled = json.loads(run("test 9 30 --noisy --whole --mu 1 --sensitivity 2 --json")[1])
    noise = jaxcnd.DiscreteCND(jaxcnd.GaussianDP(1.0), 2)
    assert scaled["pvalue"] == pytest.approx(jaxcnd.stats.binomial_test(9, 30, 0.5, noise).pvalue)
    assert re.search(r"count 1: \d+\n", run("sample --draws 100 --counts 500 --whole")[1])


def test_the_help_promises_no_repeated_looks(run):
    for command in "test", "plan":
        text = " ".join(run(f"{command} --help")[1].split())
        assert "No test here allows repeated looks" in text and "always-valid" not in text


@pytest.mark.slow
def test_berger_boos_by_either_name(run):
    line = "test 10.3 30 19.7 30 --noisy --epsilon 1 --json"
    report = json.loads(run(line, "--berger-boos")[1])
    assert report["method"] == "berger-boos"
    assert json.loads(run(line, "--always-valid")[1])["pvalue"] == pytest.approx(report["pvalue"])


def test_intervals_show_their_width_or_why_they_have_none(run):
    line = "test 4999990 5000000 --noisy --epsilon 1"
    shown = re.search(r"interval \((.*), (.*)\)", run(line)[1]).groups()
    low, high = json.loads(run(line, "--json")[1])["groups"][0]["interval"]
    np.testing.assert_allclose(np.float64(shown), [low, high], rtol=0, atol=0.05 * (high - low))
    status, out, errors = run("test 11037.4 104 --noisy --epsilon 1")
    assert status == 0 and "(1, 1), a single point because" in out
    assert errors.count("\n") == 1 and "warning: noisy_count lies so far outside" in errors


@pytest.mark.slow
def test_account_in_an_attackers_terms(run, tmp_path):
    line = "account --rate 0.01 --steps 500 --neighbours replace --json"
    report = json.loads(run(f"{line} --tpr 5% --plot {tmp_path}/curve.png")[1])
    f = jaxcnd.accounting.dp_sgd(report["sigma"], 0.01, 500, neighbours="replace")
    assert report["neighbours"] == "replace one example"
    assert [point["tpr"] for point in report["attack"]] == pytest.approx(f.power([0.001, 0.01]))
    assert 0.04999 < report["attack"][1]["tpr"] <= 0.05
    assert report["mu"] == pytest.approx(float(jaxcnd.accounting.gaussian_mu(f).mu), rel=1e-6)
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in run(f"{line} --sigma 1 --plot {tmp_path}/curve.png")[2]
    whole = run("account --sigma 2 --rate 1 --steps 4 --group 3")[1]
    assert "up to 3 examples" in whole and "mu 3 " in whole


def test_account_both_ways(run):
    forward = json.loads(run("account --sigma 1.1 --rate 256/60000 --steps 14063 --json")[1])
    assert 2.38169 <= forward["epsilon"] <= 2.38169 + forward["epsilon_error"]
    assert "sigma 0.9685" in run("account --epsilon 3 --rate 256/60000 --steps 14063")[1]


def test_a_study_of_uniform_pvalues_is_reported_as_such(run, tmp_path, monkeypatch):
    def uniform(fn, keys, replicates, grid, checkpoint):
        checkpoint.parent.mkdir(exist_ok=True, parents=True)
        levels = np.arange(1, 100) / 100
        return types.SimpleNamespace(mean=np.tile(levels, (1, 1, len(keys), 1)))

    monkeypatch.setattr(montecarlo, "sweep_with_own_keys", uniform)
    monkeypatch.setattr(montecarlo, "compile_sweep", lambda *_: None)
    status, out, _ = run("study --quick --replicates 400 --output", tmp_path)
    verdicts = {row.split(" | ")[0]: row.endswith("yes |") for row in out.splitlines()}
    assert status == 0 and len(list(tmp_path.glob("*.png"))) == 5
    assert verdicts["| Inversion, level 0.05: every rate is inside the band"]
    assert not verdicts["| DP normal, level 0.01: about 0.016, every rate outside the band"]
    assert not verdicts["| Power: inversion is above plug-in"]
    with (tmp_path / "power.csv").open() as file:
        cells = {(row["rejected"], row["stderr"]) for row in csv.DictReader(file)}
    assert cells == {("0.05", f"{(0.05 * 0.95 / 400) ** 0.5:.6f}")}


@pytest.mark.slow
def test_an_interrupted_study_resumes_and_writes_the_same_tables(run, tmp_path, monkeypatch):
    launches, launch, grid = [], _program.Program.launch, experiments._grid

    def interruptible(program, *tiles):
        launches.append(tiles)
        if len(launches) == last:
            raise KeyboardInterrupt
        return launch(program, *tiles)

    def study(folder):
        launches.clear()
        status = run("study --quick --no-figures --output", tmp_path / folder)[0]
        return status, len(launches)

    def coins(key, pvalue, noise, design):
        return jax.random.uniform(key) <= experiments.LEVELS

    monkeypatch.setattr(_program.Program, "launch", interruptible)
    monkeypatch.setattr(experiments, "_replicate", coins)
    # With no test or noise in the grid, every sweep shares one program.
    monkeypatch.setattr(experiments, "_grid", lambda _, designs: grid((None, None), designs))
    last = None
    _, in_all = study("unbroken")
    last = in_all // 2
    assert study("broken") == (130, last)
    last = None
    status, remaining = study("broken")
    assert status == 0 and remaining < in_all
    assert sorted(os.listdir(tmp_path / "broken")) == sorted(os.listdir(tmp_path / "unbroken"))
    for table in (tmp_path / "unbroken").glob("*.csv"):
        assert (tmp_path / "broken" / table.name).read_text() == table.read_text()


@pytest.mark.slow
def test_the_quick_study(run, tmp_path):
    status, out, _ = run("study --quick --output", tmp_path)
    assert status == 0 and "not the paper's settings" in out
    assert len(list(tmp_path.glob("*.png"))) == 5
    with (tmp_path / "power.csv").open() as file:
        power = {
            row["test"]: float(row["rejected"]) for row in csv.DictReader(file) if row["n"] == "400"
        }
    expected = {
        "inversion": 0.5,
        "semi-private": 0.65,
        "semi-private / sqrt 2": 0.49,
        "semi-private / 2": 0.34,
    }
    assert {test: power[test] for test in expected} == pytest.approx(expected, abs=0.07)
    assert "--overwrite" in run("study --quick --output", tmp_path)[2]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_leaves_only_a_checkpoint(tmp_path):
    # A background job inherits an ignored SIGINT, so the child restores the usual handler.
    launcher = "import runpy, signal; signal.signal(2, signal.default_int_handler)\n"
    launcher += "runpy.run_module('jaxcnd', run_name='__main__')"
    command = [
        sys.executable,
        "-c",
        launcher,
        "study",
        "--no-cache",
        "--replicates",
        "1e9",
        "--output",
        tmp_path,
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            while not list(tmp_path.glob("*/0-0")) and process.poll() is None:
                time.sleep(0.05)
            time.sleep(3)
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130 and errors.endswith("jaxcnd: interrupted\n")
    (folder,) = tmp_path.iterdir()
    assert folder.name.startswith(".unfinished-") and os.listdir(folder) == ["0-0"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sample --epsilon -1", "epsilon must be at least 0"),
        ("sample --mu 1 --delta 0.1", "--delta goes with --epsilon"),
        ("sample --draws 0", "--draws must be"),
        ("sample --counts 31337.5", "must be a whole number"),
        ("test 31337 30 --epsilon 1", "between 0 and its size"),
        ("test 31337.5 40000 --epsilon 1", "pass --noisy"),
        ("test 31337 40000 5 --epsilon 1", "Give COUNT N"),
        ("test 31337 40000 5 50 7 --epsilon 1", "Give COUNT N"),
        ("test 5 50 --epsilon 1 31337 40000", "unrecognized"),
        ("test 31337 40000", "one of the arguments --epsilon"),
        ("test 3 0 --epsilon 1", "N must be a positive whole number"),
        ("test 3 30 --epsilon 1 --confidence 95", "--confidence must lie"),
        ("account --sigma 1 --rate 0.1 --steps 5 --max-batch-size 9", "needs dataset_size"),
        ("account --tpr 0.5% --rate 0.1 --steps 5", "--tpr must be between"),
        ("account --sigma 1 --rate 2 --steps 5", "rate must lie in"),
        ("account --sigma 1 --rate 1/0 --steps 5", "invalid rate, which divides by zero"),
        ("account --sigma 1 --rate 256/60.000 --steps 5", "invalid rate, which is ambiguous"),
        ("account --sigma 1 --rate 0,01 --steps 5", "decimal point"),
        ("account --sigma 1 --rate 0.01 --steps 14.063", "--steps: is ambiguous"),
        ("test 5 1.000 --epsilon 1", "N is ambiguous"),
        ("test 5/31.337 --epsilon 1", "N is ambiguous"),
        ("test 1.000 5000 --epsilon 1", "COUNT is ambiguous"),
        ("test 5 50 --epsilon 1,500", "--epsilon: is ambiguous"),
        ("test 313,37 40000 --epsilon 1", "decimal point"),
        ("test 5 31337/40000 50 --epsilon 1", "Give COUNT N"),
        ("test 5% 50 --noisy --epsilon 1", "percentages"),
        ("test nan 50 --noisy --epsilon 1", "COUNT must be finite"),
        ("test 5 1e999999999 --epsilon 1", "N must be finite"),
        ("test 5 50 --epsilom 1", "unrecognized option --epsilom. Did you mean --epsilon?"),
        ("test 5 50 --epsilon 1 -x31337", "unrecognized option -x"),
        ("test 5 50 --epsilon 1 --count=31337", "unrecognized option --count"),
        ("account --sigma 1 --rate 1.024/60000 --steps 5", "is ambiguous"),
        ("account --sigma 1 --rate 0.01 --steps 1e400", "--steps: is too large"),
        ("test 5 50 --epsilon 1,000/3", "--epsilon: is ambiguous"),
        ("test 5 50 --epsilon2 3", "unrecognized option --epsilon2."),
        ("test 31337.5 40000 --noisy --whole --epsilon 1", "leave out --whole"),
        ("test 5 50 --epsilon 1 --always-valid", "--berger-boos is for two groups"),
        ("tset 5 50 --epsilon 1", "unknown command tset. Did you mean test?"),
        ("frobnicate", "unknown command frobnicate. Choose from sample, test"),
        ("test31337 40000 --epsilon 1", "unknown command test"),
        ("31337 40000 --epsilon 1", "the command must come first"),
        ("", "required: command"),
        ("--verbose", "unrecognized option --verbose"),
        ("study --replicates 0", "--replicates must be"),
    ],
)
def test_errors_are_one_line_and_hide_counts(run, line, message):
    status, out, errors = run(line)
    assert status != 0 and not out and errors.count("\n") == 1
    assert message in errors and "31337" not in errors


def test_the_package_runs_as_a_module(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["jaxcnd", "--version"])
    with pytest.raises(SystemExit) as stopped:
        runpy.run_module("jaxcnd", run_name="__main__")
    assert stopped.value.code == 0 and jaxcnd.__version__ in capsys.readouterr().out
