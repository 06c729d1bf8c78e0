"""Arguments as people pass them, units, and what stays with a fit."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import maunderderiso as md
from maunderderiso.general import solving
from tests.entrainment.test_deriso import TABLE_2

E = md.entrainment
RATES = [1.67, 12.28, 3.67, 3.40, 2.37]
YEARS = pd.period_range("1992", "2015", freq="Y")


@pytest.mark.parametrize(
    "rates",
    [
        pd.DataFrame([RATES], columns=range(2001, 2006)),
        pd.DataFrame({2001: RATES}),
        pd.Series(RATES, range(2001, 2006), "Float32"),
        np.ma.array(RATES),
        [Decimal(str(rate)) for rate in RATES],
        dict(enumerate(RATES)).values(),
    ],
)
def test_rates_in_any_container_give_the_same_limit(rates):
    assert E.take_limit(rates, Decimal("0.8")) == pytest.approx(7.836, abs=1e-3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: E.take_limit(pd.DataFrame({1: RATES, 2: RATES})), "rates: .*one row or one"),
        (lambda: E.take_limit(np.ma.masked_greater(RATES, 10)), "rates, value 2.*masked"),
        (lambda: E.take_limit(b"abc"), "rates"),
        (lambda: E.take_limit([0, *RATES], drop_zeros="no"), "drop_zeros"),
        (lambda: E.flow_limits(TABLE_2, floor=9000), "floor.*Give -9000"),
        (lambda: E.flow_limits(TABLE_2, bin_width=10**12), "bin_width"),
    ],
)
def test_what_could_be_misread_is_refused_by_name(call, words):
    with pytest.raises(md.StudyError, match=words):
        call()


def test_months_and_rules_may_be_sets_and_series(rule):
    days = rule.days[["date", "flow", "turbidity", "salvage"]][:500]
    used = E.salvage_rule(days, months={np.int8(12), 1.0}).days.query("left_out == ''")
    assert set(used["date"].str[5:7]) == {"12", "01"}
    assert E.flow_limits(rule.parameters["estimate"]).equals(E.flow_limits(rule))
    with pytest.raises(md.StudyError, match="months"):
        E.salvage_rule(days, months=np.ma.masked_equal([12, 1], 1))


@pytest.mark.parametrize(
    ("flow", "turbidity", "shift", "salvage"), [(2.83e-5, 1e4, 0, 1e-6), (2447, 1, 2000, 1e5)]
)
def test_the_salvage_rule_is_the_same_in_other_units(rule, flow, turbidity, shift, salvage):
    days = rule.days[["date", "flow", "turbidity", "salvage"]].set_index("date")
    other = E.salvage_rule((days * [flow, turbidity, salvage] + [0, shift, 0]).reset_index())
    units = [salvage, salvage / flow, flow, flow / turbidity, turbidity, salvage]
    found = other.parameters
    assert other.problems == rule.problems
    np.testing.assert_allclose(
        (found["estimate"] - [0, 0, 0, 0, shift, 0]) / units, rule.parameters["estimate"], rtol=1e-4
    )
    np.testing.assert_allclose(found["se"] / units, rule.parameters["se"], rtol=0.01)
    assert other.comparison["delta_aic"].tolist() == pytest.approx(
        rule.comparison["delta_aic"].tolist()
    )


def test_competing_risks_are_the_same_in_other_units(given, risks):
    covariates = given["covariates"].copy()
    covariates["food"] *= 2e-8
    covariates["temperature"] += 1e5
    changes = {"covariates": covariates}
    changes["weights"] = {stage: 1000 * weight for stage, weight in given["weights"].items()}
    for name, value in (("indices", "index"), ("entrainment", "estimate")):
        changes[name] = given[name].assign(**1e-9 * given[name][[value, "se"]])
    other = E.competing_risks(E.Study(**given | changes), priors={"natural_weight": (0, 0.0012)})
    found = other.parameters[["estimate", "se"]]
    found.loc["natural_weight"] *= 1000
    found.loc["log_initial", "estimate"] -= np.log(1e-9)
    assert other.problems == risks.problems
    np.testing.assert_allclose(found, risks.parameters[["estimate", "se"]], rtol=0.01, atol=1e-4)
    for table, column in (("abundance", "log_abundance_se"), ("entrainment", "share_upper")):
        np.testing.assert_allclose(*(getattr(f, table)[column] for f in (other, risks)), rtol=0.01)


def test_settings_from_pandas_and_numpy_can_be_saved(given, risks, tmp_path):
    odd = {
        "weights": pd.Series(given["weights"]),
        "catchability": {"townet": Decimal("0.42"), "midwater": np.array(0.19)},
        "bias": given["bias"] | {"late": {"stages": {"SA1", "SA2", "A1"}, "by_year": np.False_}},
        "entrained": set(given["entrained"]),
        "years": np.array([1995, 2015], np.int16),
    }
    E.competing_risks(E.Study(**given | odd)).save(tmp_path / "fit.json")
    assert md.load(tmp_path / "fit.json").loglik == pytest.approx(risks.loglik)
    with pytest.raises(md.StudyError, match="stages: the order matters"):
        E.Study(**given | {"stages": set(given["stages"])})


def test_close_values_are_separate_cases(risks):
    limits = E.project(risks, 1, flow_limits=pd.Series([-5000.001, -5000.002]), draws=9).risks
    assert limits.index[1:].tolist() == ["flow limit -5000.001", "flow limit -5000.002"]
    cases = E.sensitivity(risks, bias={"late": {Decimal("0.1201"), 0.1202}}).table
    assert cases.index.tolist() == ["bias of late = 0.1201", "bias of late = 0.1202"]


@pytest.mark.parametrize(
    "abundance",
    [
        pd.Series(2e6, YEARS),
        dict.fromkeys(YEARS.astype(str), Decimal(2_000_000)),
        pd.Series(2_000_000, np.arange(1992.0, 2016), "Int32"),
    ],
)
def test_abundance_is_matched_by_year_however_that_is_held(counted, abundance):
    found = counted.mortality(abundance, year_offset=np.int8(-1), bias=Decimal("0.5"))
    np.testing.assert_allclose(found["mortality"], counted.years["estimate"] / 1e6)


def test_facility_arguments_that_could_be_misread_are_refused(counted, tables):
    for call, words in (
        (lambda: counted.by_stage({"a": {12, 1}, "b": [1, 2]}, year_offset=0), "counted twice"),
        (lambda: counted.mortality({1999: 1e6, "1999.0": 2e6}, year_offset=0), "abundance"),
        (lambda: counted.simulate(entrained=set(range(96))), "entrained: the order matters"),
        (lambda: counted.simulate(entrained=pd.DataFrame(np.ones((24, 4)))), "entrained"),
        (lambda: E.facility_counts(**tables, transport_error="no"), "transport_error"),
    ):
        with pytest.raises(md.StudyError, match=words):
            call()


def test_refits_run_on_the_device_of_their_fit(given, monkeypatch):
    fit, asked, real = E.competing_risks(E.Study(**given), device="cpu"), [], solving.device_for
    monkeypatch.setattr(solving, "device_for", lambda name: asked.append(name) or real(name))
    (refit,) = E.sensitivity(fit, {"townet": 0.5}).fits.values()
    monkeypatch.setattr("maunderderiso.compute.resources.Resources.each", lambda *_: [])
    E.leave_one_out(refit)
    assert asked == ["cpu", "cpu"]


def test_a_search_that_lost_a_likely_winner_says_so_first(risks, monkeypatch, tmp_path):
    real = solving.maximum

    def failing_with_flow(integral, task, *more, **how):
        end = real(integral, task, *more, **how)
        return end._replace(failure="stuck") if task.free[task.names.index("flow_late")] else end

    monkeypatch.setattr(solving, "maximum", failing_with_flow)
    forced = set(risks.effects) - {"flow_late"}
    result = E.select(risks.study, forced=forced, device="cpu")
    warning = "1 of the 2 models did not converge and might have won"
    assert result.best.device == "cpu"
    assert repr(result).startswith(warning)
    md.write_results(result.best, tmp_path, [result])
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert report.index(warning) < report.index("Competing-risks fit of")
    assert repr(md.load(tmp_path)).startswith(warning)
