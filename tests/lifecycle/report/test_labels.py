"""The labels of a figure must be readable, however little room its axes have."""

import numpy as np
import pytest

from maunderderiso.lifecycle.report.effect_plots import changes_along
from maunderderiso.reporting.canvas import panels, styled
from tests.labels import unreadable


@pytest.mark.parametrize("ends", [(-0.01, 0.02), (-0.6, 0.55), (-1.2, 1.2), (-3, 2.9), (-9, 30)])
def test_percent_labels_on_a_narrow_axis_stay_apart(ends):
    figure, (_, ax) = styled(panels)(2, 2, 1.0, left=4.1, gap=0.3)
    ax.set_xlim(ends)
    styled(changes_along)(ax)
    assert unreadable(figure) == []
    assert len(ax.get_xticks()) > 1
    assert np.isclose(ax.get_xticks(), 0).any()
