from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import maunderderiso as md
from maunderderiso.individual import processes
from maunderderiso.individual.parameters import as_arrays
from tests.individual import plain

P = SimpleNamespace(**as_arrays(md.individual.Parameters()))


def test_values_that_the_paper_states_or_that_are_worked_by_hand():
    assert processes.maturity(P, np.array([48, 60, 72])) == pytest.approx(
        [0.05, 0.5, 0.95], abs=0.003
    )
    assert processes.weight_at(P, 60.0) == pytest.approx(1.8733, abs=1e-4)
    assert processes.eggs(P, processes.weight_at(P, 70.0), 70.0) == pytest.approx(1848.8, abs=0.1)
    assert processes.eggs(P, 0.7, 45.0) == 0
    assert processes.egg_survival(P, 15.0) == pytest.approx(0.68997 * 0.64791, abs=1e-5)
    assert processes.larva(P, 14.0) == pytest.approx((5e-6 * 5.22**3, 5.22))
    assert processes.turbidity_effect(P, 56.2) == pytest.approx(0.815)
    effects = processes.temperature_effect(P, 2, np.array([10, 20, 23, 27]))
    assert effects == pytest.approx([0.4, 0.98, 0.98 * 0.9944, 0.001], abs=1e-4)
    assert processes.young_stage(P, np.array([14.9, 15, 24.9, 25])).tolist() == [0, 1, 1, 2]
    flows = np.array([500, -1250, -2500, -9000])
    assert processes.entrainment_mortality(P, 44.0, flows) == pytest.approx([0, 0.075, 0.15, 0.15])
    assert processes.entrainment_mortality(P, 45.0, flows) == pytest.approx(
        [0, 0.0375, 0.075, 0.15]
    )
    assert processes.fates(P, 0.01, 0.03, 30) == pytest.approx((0.30119, 0.52410), abs=1e-5)
    assert processes.fates(P, 0.0, 0.0, 30) == (0.999, 0)
    assert processes.starved(P, np.array([1.59, 1.6]), 60.0).tolist() == [True, False]
    moves = processes.movement(
        P, np.array([0.0, 0.3, 0.7]), np.array([[1, 1, 0], [0, 1, 1], [1, 0, 0]])
    )
    np.testing.assert_allclose(moves, [[1 / 301, 300 / 301, 0], [0, 0.3, 0.7], [1, 0, 0]])


@given(
    st.integers(0, 3),
    st.floats(1e-3, 5),
    st.floats(7, 28),
    st.floats(5, 200),
    st.floats(0, 9),
    st.floats(0, 9),
    st.booleans(),
)
def test_growth_and_mortality_are_the_printed_equations(
    stage, weight, t, secchi, limno, other, mature
):
    length, turbidity = plain.length_at(weight), processes.turbidity_effect(P, secchi)
    feeding, energy = processes.diet(
        np.array([limno, other]), np.array([0.5, 2]), np.array([1813, 2590])
    )
    gain = processes.daily_gain(P, stage, weight, t, feeding * turbidity)
    grown, longer = processes.grow(P, weight, length, gain, energy, 30, mature)
    expected = plain.new_weight(
        stage, weight, t, secchi, limno / 2 + 2 * other, limno / 2, 30, mature
    )
    assert grown == pytest.approx(max(expected, 0), abs=1e-8)
    assert longer == pytest.approx(max(length, plain.length_at(grown)))
    assert processes.natural_mortality(P, length, turbidity) == pytest.approx(
        plain.rates(length, secchi, 0)[0]
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"turbidity_penalty": 63}, "share from 0 to 1"),
        ({"cold": (1, 2)}, "give 4 numbers"),
        ({"fish_energy": 0}, "above zero"),
    ],
)
def test_a_bad_parameter_is_named(change, words):
    with pytest.raises(md.StudyError, match=words):
        md.individual.Parameters(**change)
