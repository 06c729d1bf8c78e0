"""The labels of a figure must be readable, however little room its axes have."""

import numpy as np
import pytest

from maunderderiso.lifecycle.report.effect_plots import changes_along
from maunderderiso.reporting.canvas import legend, panels, styled
from tests.labels import unreadable


@pytest.mark.parametrize("ends", [(-0.01, 0.02), (-0.6, 0.55), (-1.2, 1.2), (-3, 2.9), (-9, 30)])
def test_percent_labels_on_a_narrow_axis_stay_apart(ends):
    figure, (_, ax) = styled(panels)(2, 2, 1.0, left=4.1, gap=0.3)
    ax.set_xlim(ends)
    styled(changes_along)(ax)
    assert unreadable(figure) == []
    assert len(ax.get_xticks()) > 1
    assert np.isclose(ax.get_xticks(), 0).any()


def test_a_long_legend_wraps_and_stays_clear_of_the_axes():
    figure, (ax,) = styled(panels)(1, 1, 2.0, above=0.1)
    for number in range(9):
        ax.plot([0, number], label=f"flow limit -{number}000")
    styled(legend)(figure, ax)
    assert unreadable(figure) == []
    assert not figure.legends[0].get_window_extent().overlaps(ax.bbox)
    assert ax.bbox.height == pytest.approx(2.0 * figure.dpi)
