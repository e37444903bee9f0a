import json

import numpy as np
import pytest
from scipy import stats

import jaxcnd
from jaxcnd import ApproxDP, GaussianDP, PiecewiseLinear
from jaxcnd.accounting import Budget, dp_sgd, report
from jaxcnd.cli import main


def account(capsys, *words):
    try:
        status = main(["account", *map(str, words)])
    except SystemExit as stop:
        status = stop.code
    return status, *capsys.readouterr()


def test_the_report_of_gaussian_dp(precision):
    delta = stats.norm.cdf(-1.5) - np.exp(2) * stats.norm.cdf(-2.5)
    rates = {fpr: stats.norm.cdf(stats.norm.ppf(fpr) + 1) for fpr in (0.001, 0.01)}
    assert json.loads(json.dumps(report(GaussianDP(1.0), delta))) == {
        "epsilon": pytest.approx(2, rel=1e-9),
        "epsilon_error": 0,
        "delta": delta,
        "neighbours": None,
        "attack": [{"fpr": fpr, "tpr": pytest.approx(tpr)} for fpr, tpr in rates.items()],
        "mu": 1,
        "jaxcnd_version": jaxcnd.__version__,
    }


@pytest.mark.slow
def test_an_infinite_number_leaves_the_json_strict():
    card = json.loads(json.dumps(report(ApproxDP(1.0, 1e-3), 1e-5), allow_nan=False))
    assert card["epsilon"] == card["mu"] == "inf" and card["epsilon_error"] == 0


@pytest.mark.slow
def test_an_attacker_takes_an_asymmetric_curve_in_the_worse_order():
    card = report(PiecewiseLinear([0, 0.5, 1], [1, 0.1, 0]), 1e-5)
    assert card["attack"][1]["tpr"] == pytest.approx(0.05, rel=1e-3)


def test_a_batch_is_refused():
    for f, delta in (GaussianDP([1.0, 2.0]), 1e-5), (GaussianDP(1.0), [1e-5, 1e-6]):
        with pytest.raises(TypeError, match="one concrete guarantee"):
            report(f, delta)


def test_a_file_gives_what_its_run_does(capsys, tmp_path):
    f, path = dp_sgd(2.0, 0.01, 1000, sampling="allocation"), tmp_path / "run.json"
    path.write_text(jaxcnd.to_json(f), "utf-8-sig", newline="\r\n")
    saved = json.loads(account(capsys, path, "--json")[1])
    options = "--sigma 2 --rate 1/100 --steps 1000 --sampling allocation --json"
    assert saved.items() < json.loads(account(capsys, *options.split())[1]).items()
    assert saved == report(f, 1e-5) and saved["epsilon"] == pytest.approx(0.6031, rel=1e-3)


@pytest.mark.parametrize("thing", [jaxcnd.GaussianNoise(1.0), Budget(GaussianDP(1.0))], ids=type)
def test_a_saved_noise_or_budget_gives_its_guarantee(capsys, tmp_path, thing):
    (path := tmp_path / "saved.json").write_text(jaxcnd.to_json(thing))
    status, out, _ = account(capsys, path)
    assert status == 0 and "epsilon 4.37718 at delta 1e-05" in out and "not stated" in out


def test_a_bad_file_or_a_mix_of_options_is_one_line(capsys, tmp_path):
    (path := tmp_path / "cut.json").write_text('{"jaxcnd_format": 1,')
    for words, message in [
        ([path], "cut.json: This JSON is cut short"),
        ([tmp_path / "absent.json"], "No such file"),
        ([path, "--steps", 5], "--steps describes a run"),
        ([path, "--sigma", 1], "not allowed with"),
        (["--sigma", 1, "--steps", 5], "required: --rate"),
    ]:
        status, out, err = account(capsys, *words)
        assert status and not out and message in err and err.count("\n") == 1


def test_a_run_that_has_been_reported_is_still_a_float32_curve(float32):
    fresh, reported = (dp_sgd(1.0, 0.1, 10) for _ in range(2))
    report(reported, 1e-5)
    alpha = np.float32([0.01, 0.5])
    assert reported(alpha).dtype == np.float32 and np.array_equal(reported(alpha), fresh(alpha))
