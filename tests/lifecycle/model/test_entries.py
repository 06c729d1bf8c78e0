"""An error form, a density form or a kind of parameter is one entry, which must be whole."""

import inspect
import math
import runpy

import numpy as np
import pytest
from scipy import integrate, stats

import maunderderiso as md
from maunderderiso.compute import kernels
from maunderderiso.lifecycle.model import kinds
from maunderderiso.lifecycle.study.density_forms import DENSITY_FORMS, DensityForm
from maunderderiso.lifecycle.study.error_forms import ERROR_FORMS
from tests.oracle import DenseLaplace


@pytest.mark.parametrize("name", ERROR_FORMS)
def test_the_pieces_of_an_error_form_describe_one_distribution(name):
    form = ERROR_FORMS[name]
    law = form.distribution

    def cost(z):
        return float(law.cost(kernels, np.array(z * z))) + law.constant

    def mean(function, low=-np.inf, high=np.inf):
        return integrate.quad(lambda z: function(z) * math.exp(-cost(z)), low, high, epsabs=0)[0]

    def chance(low, high):
        return mean(lambda _: 1, low, high)

    assert chance(-np.inf, np.inf) == pytest.approx(1, abs=1e-8)
    for z in (-30.0, -6.0, -1.0, 0.0, 0.5, 4.0, 30.0):
        expected = np.log(chance(-np.inf, z) if z <= 0 else 1 - chance(z, np.inf))
        assert law.log_cdf(kernels, np.array(z)) == pytest.approx(expected, rel=1e-7, abs=1e-9)
    assert chance(-law.half_width, law.half_width) == pytest.approx(0.95, abs=1e-8)
    assert law.reach == np.inf or chance(law.reach, np.inf) < 1e-12
    for z in (-3.0, 0.7):
        assert law.slope(z) == pytest.approx((cost(z + 1e-4) - cost(z - 1e-4)) / 2e-4, rel=1e-6)
    information = mean(lambda z: law.slope(z) ** 2)
    assert information == pytest.approx(law.information, rel=1e-6)
    draws = law.draw(np.random.default_rng(0), 200_000)
    assert stats.kstest(draws, lambda z: np.exp(law.log_cdf(kernels, z))).pvalue > 0.01
    if form.shift:
        ratio = mean(lambda z: math.exp(0.4 * z - form.shift * 0.4**2), -40, 40)
        assert ratio == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("kind", kinds.KINDS, ids=lambda kind: kind.name())
@pytest.mark.parametrize("value", [-1.2, 0.3])
def test_the_three_values_of_a_parameter_lead_back_to_one_another(kind, value):
    assert kind.scale.reported(kind.scale.natural(value)) == pytest.approx(value)
    theta = np.array(kind.fold.theta(value))
    assert kind.fold.reported(kind.fold.rate(theta)) == pytest.approx(value)


@pytest.mark.slow
def test_a_new_density_form_needs_only_its_entry(smelt, monkeypatch):
    monkeypatch.setitem(DENSITY_FORMS, "half", DensityForm("half", -0.5))
    fit = md.fit(smelt, md.Model({"juveniles": "half"}))
    assert fit.converged
    assert fit.k == md.fit(smelt, md.Model({"juveniles": "ricker"})).k
    estimates = fit.parameters["estimate"].to_dict() | {"log_minus_gamma_juveniles": np.log(0.5)}
    oracle = DenseLaplace(smelt, {"juveniles": "deriso-schnute"})
    loglik = oracle.solve(estimates, fit.process_errors["epsilon"].to_numpy())[0]
    assert fit.loglik == pytest.approx(loglik, abs=1e-7)


def test_a_density_form_is_never_taken_for_another(smelt, monkeypatch):
    with pytest.raises(md.StudyError, match="unknown density form 'shepherd'"):
        md.fit(smelt, md.Model({"juveniles": "shepherd"}))
    monkeypatch.setitem(DENSITY_FORMS, "schaefer", DensityForm("schaefer", 1.0))
    with pytest.raises(ValueError, match="schaefer is positive"):
        md.fit(smelt, md.Model({"juveniles": "schaefer"}))


@pytest.mark.parametrize(
    ("entry", "pieces"),
    [
        (DENSITY_FORMS["ricker"], ["gamma"]),
        (ERROR_FORMS["student"], ["words", "distribution", "on_log_scale", "shift"]),
        (ERROR_FORMS["student"].distribution, ERROR_FORMS["student"].distribution._fields),
        (kinds.SIGMA, ["block", "symbol", "scale", "fold", "members", "start", "prior", "words"]),
    ],
)
def test_no_essential_piece_of_an_entry_has_a_default(entry, pieces):
    for piece in pieces:
        with pytest.raises(TypeError, match=piece):
            type(entry)(**{key: value for key, value in entry._asdict().items() if key != piece})


def test_a_kind_with_a_boundary_must_say_what_that_means(tmp_path):
    added = '\nKINDS = (SIGMA._replace(symbol="new", at_boundary=""), '
    path = tmp_path / "kinds.py"
    path.write_text(inspect.getsource(kinds).replace("\nKINDS = (", added), encoding="utf-8")
    with pytest.raises(ValueError, match="new has a boundary"):
        runpy.run_path(str(path))
