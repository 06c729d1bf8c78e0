import html

import numpy as np
import pandas as pd
import pytest
from scipy.special import lambertw

import maunderderiso as md
from maunderderiso import cli
from maunderderiso.lifecycle.report import findings
from maunderderiso.lifecycle.report.calibrated import Calibrated
from maunderderiso.lifecycle.report.fishery import fishery
from maunderderiso.lifecycle.report.mean_effects import mean_effects
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.bundled import bundled
from tests import simulated_stocks
from tests.lifecycle.populations.conftest import NAMES


def test_the_mean_of_groups_has_their_covariance(pooled):
    rows = ["warm[N]", "warm[S]"]
    estimates, matrix = pooled.parameters["estimate"][rows], pooled.covariance.loc[rows, rows]
    for among, weights in (((), [1 / 2, 1 / 2]), ((0, 1, 3), [2 / 3, 1 / 3]), ((4,), [0, 1])):
        found = mean_effects(pooled, among).table.loc["warm"]
        assert found["estimate"] == pytest.approx(estimates @ weights)
        assert found["se"] ** 2 == pytest.approx(weights @ matrix @ weights)


def test_a_finding_gives_each_group_in_the_covariates_own_units(pooled, rows):
    sd = np.sqrt(rows.groupby("population")["heat"].var().mean())
    assert Words(pooled.study).rise("warm")[::2] == ("1", pytest.approx(1 / sd))
    north, south = np.expm1(pooled.parameters["estimate"][["warm[N]", "warm[S]"]] / sd)
    said = findings.sentences(pooled, None, Calibrated([], pooled))["warm"].replace("−", "-")
    assert f"recruits of {north:+.0%} (" in said
    assert f" in N and {south:+.0%} (" in said


def test_a_common_harvest_rate_follows_the_ricker_formulas(pooled):
    own = pooled.populations.pivot(index="population", columns="parameter", values="natural")
    a, b = own[["log_a_spawners", "log_b_spawners"]].to_numpy(float).T[..., None]
    table = fishery(pooled, md.reference_points(pooled)).table
    u = table["harvest_rate"].to_numpy()
    spawners = np.maximum(np.log(a * (1 - u)) / b, 0)
    assert table["total_yield"].to_numpy() == pytest.approx((spawners * u / (1 - u)).sum(0), 1e-4)
    assert table["overfished"].tolist() == list((u > 1 - lambertw(np.e / a).real).mean(0))
    assert table["lost"].tolist() == list((spawners == 0).mean(0))


def test_plots_draw_every_population_or_refuse(pooled, stocks):
    def titles(figure):
        return [ax.get_title("left") for ax in figure.axes]

    assert titles(md.plots.surveys(pooled)) == titles(md.plots.curves(pooled)) == NAMES
    impact = md.plots.impact(md.impact(pooled, "all", populations=["Birch", "Elm"]))
    assert titles(impact) == ["Birch", "Elm"]
    assert impact.axes[0].lines[1].get_xdata().min() == 1996
    common = md.plots.process_errors(pooled).axes[0].lines[-1].get_ydata()
    assert list(common) == pooled.common_errors["epsilon"].tolist()
    assert len(md.plots.coefficients(pooled).axes[0].lines[0].get_xdata()) == 2
    assert "Errors partly shared" in [
        t.get_text() for t in md.plots.life_cycle(pooled).axes[0].texts
    ]
    for draw, given in (
        (md.plots.compositions, [pooled]),
        (md.plots.simulations, [stocks, [stocks]]),
        (md.plots.process_errors, [{"one": pooled, "other": pooled}]),
        (md.plots.projection, [md.project(pooled, 2, draws=10)]),
    ):
        with pytest.raises(md.StudyError, match="one population"):
            draw(*given)


def test_init_writes_the_bundled_stocks(tmp_path, capsys):
    assert cli.main(["init", str(tmp_path), "--populations", "--life-cycle", "salmon"]) == 2
    assert cli.main(["init", str(tmp_path), "--populations"]) == 0
    assert md.load_study(tmp_path).populations == tuple(simulated_stocks.GROUPS)
    for name, table in simulated_stocks.tables().items():
        kept = pd.read_csv(bundled()["simulated-stocks"].with_name(f"{name}.csv"))
        pd.testing.assert_frame_equal(kept, table.reset_index(drop=True), check_dtype=False)
    assert cli.main(["fit", str(tmp_path), "--pooling", "sigma=varying"]) == 2
    assert "sigma can be shared or separate" in capsys.readouterr().err
    assert cli.main(["fit", str(tmp_path), "--synchronous", "spawner"]) == 2
    assert "Did you mean 'spawners'" in capsys.readouterr().err


@pytest.mark.slow
def test_from_init_to_the_report(tmp_path):
    study, out = tmp_path / "study", tmp_path / "out"
    assert cli.main(["init", str(study), "--populations"]) == 0
    assert cli.main(["run", str(study), "--out", str(out), "--no-memory", "--project", "3"]) == 0
    verdicts = pd.read_csv(out / "evidence.csv").set_index("effect")["verdict"]
    assert verdicts["flow_spawners"] == "established" != verdicts["upwelling_spawners"]
    for name in ("abundance", "process_errors", "stages", "populations", "reference_points"):
        assert set(pd.read_csv(out / f"{name}.csv")["population"]) == set(simulated_stocks.GROUPS)
    assert set(pd.read_csv(out / "impact.csv")["population"]) == {"Elm", "Fir"}
    page = html.unescape((out / "report.html").read_text(encoding="utf-8"))
    for words in ("Established", "pooled and alone", "years in common", "Residuals by population"):
        assert words in page
    # Alone, a Ricker brood table is a regression. The pooled scaling divides every covariate.
    tables, fitted = simulated_stocks.tables(), md.load(out).best
    covariates = tables["rivers"].merge(tables["sea"])
    read = fitted.study.candidates.set_index("name")["covariate"][list(fitted.effects)].tolist()
    scale = np.sqrt(covariates.groupby("population")[read].var().mean())
    alone = pd.read_csv(out / "effects_alone.csv").set_index("population")
    for name, own in tables["broods"].merge(covariates).groupby("population"):
        columns = np.column_stack([own[read] / scale, own["spawners"], np.ones(len(own))])
        slopes = np.linalg.lstsq(columns, np.log(own["recruits"] / own["spawners"]))[0]
        assert alone["estimate"][name].tolist() == pytest.approx(slopes[: len(read)], abs=1e-3)
