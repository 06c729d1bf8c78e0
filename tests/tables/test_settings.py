"""Arguments as people pass them: used correctly, or refused by name."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from maunderderiso import StudyError
from maunderderiso.compute.resources import Resources
from maunderderiso.compute.runtime import Device
from maunderderiso.tables import settings

MASKED = np.ma.array([1.0, 2.0], mask=[False, True])
FRAME = pd.DataFrame({"a": [1, 2], "b": [3, 4]})
READ = [
    *(
        (settings.number, v, 0.5)
        for v in (np.float16(0.5), np.array(0.5, "f4"), np.longdouble(0.5))
    ),
    *((settings.number, v, 0.5) for v in (Decimal("0.5"), Fraction(1, 2), np.ma.array(0.5))),
    *((settings.whole_number, v, 1990) for v in (np.uint16(1990), pd.Period("1990", "Y"), 1990.0)),
    (settings.whole_number, np.uint64(2**63 + 1), 2**63 + 1),
    *((settings.names, kind(["b", "a"]), ("b", "a")) for kind in (np.array, pd.Series, pd.Index)),
    (settings.names, set("dbca"), tuple("abcd")),
    (settings.names, np.array("ab"), ("ab",)),
    (settings.text, np.str_("a"), "a"),
    (settings.flag, np.False_, False),
    (settings.flag, np.array(True), True),
    (settings.mapping, pd.Series({"a": 1.0}), {"a": 1.0}),
    (settings.numbers, np.int8(3), [3.0]),
    (settings.numbers, pd.Series([1, 2], [7, 8], "Int8"), [1.0, 2.0]),
    (settings.numbers, pd.DataFrame({1993: [1], 1994: [2.5]}), [1.0, 2.5]),
    (settings.numbers, FRAME[["b"]], [3.0, 4.0]),
    (settings.numbers, {8, 1}, [1.0, 8.0]),
    *((settings.year_range, v, (1990, 1995)) for v in (range(1990, 1996), np.array([1990, 1995]))),
    (settings.year_range, pd.period_range("1990", "1995", freq="Y"), (1990, 1995)),
    (settings.normal_prior, np.array([1, 2], "i1"), (1.0, 2.0)),
    (settings.normal_prior, pd.Series({"sd": 2, "mean": 1}), (1.0, 2.0)),
]
REFUSED = [
    *((settings.number, v) for v in (True, np.True_, np.ma.masked, np.ma.array(1.0, mask=True))),
    *((settings.number, v) for v in (pd.NA, 10**400, Decimal("sNaN"), 1j, "1", np.ones(2))),
    *((settings.number, v) for v in (np.timedelta64(3, "ns"), np.datetime64(3, "ns"))),
    (settings.whole_number, pd.Period("1990-03", "M")),
    *((settings.names, v) for v in (FRAME, {"a": 1}, np.ma.array(["a", "b"], mask=[0, 1]))),
    *((settings.flag, v) for v in ("no", "False", 2, np.nan, [False])),
    *((settings.mapping, v) for v in (FRAME, pd.Series([1, 2], ["a", "a"]), {7: 1, "7": 2})),
    *((settings.numbers, v) for v in (FRAME, MASKED, MASKED[None], {1993: 1.0}, "12", [True])),
    *((settings.year_range, v) for v in ([1990, 1992, 1995], range(1990, 2000, 5), [1995, 1990])),
    *((settings.normal_prior, v) for v in ({1, 2}, MASKED, FRAME)),
]


@pytest.mark.parametrize(("read", "value", "right"), READ)
def test_a_value_is_read_as_a_plain_one(read, value, right):
    assert repr(read(value, "here")) == repr(right)


@pytest.mark.parametrize(("read", "value"), REFUSED, ids=lambda v: type(v).__name__)
def test_a_doubtful_value_is_refused_by_name(read, value):
    with pytest.raises(StudyError, match=r"^here"):
        read(value, "here")


def test_a_set_is_refused_where_order_matters():
    with pytest.raises(StudyError, match="stages: the order matters"):
        settings.names({"larvae", "adults"}, "stages", ordered=True)


def test_threads_and_batch_width_take_numpy_integers():
    assert (
        repr((Resources(threads=np.int8(100)).threads, Device.choose("cpu", np.uint8(4)).width))
        == "(100, 4)"
    )
