import json

import pytest

from tests import interface
from tests.conftest import DATA

RELEASED = json.loads((DATA / "interface.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("part", interface.PARTS)
def test_all_of_the_last_releases_interface_is_still_there(part):
    assert RELEASED[part]
    assert interface.lost(RELEASED[part], interface.PARTS[part]()) == []


@pytest.mark.parametrize(
    ("later", "breaks"),
    [
        (lambda a, b=1, new=0, *, also=0, c=2: None, False),
        (lambda a=None, b=1, *, c=2: None, False),
        (lambda a, b=1: None, True),
        (lambda a, b=3, *, c=2: None, True),
        (lambda a, new=0, b=1, *, c=2: None, True),
        (lambda a, *, b=1, c=2: None, True),
        (lambda a, b=1, *, c=2, new: None, True),
    ],
    ids=["added", "optional", "removed", "default", "order", "kind", "required"],
)
def test_only_an_optional_addition_keeps_a_signature(later, breaks):
    before = {"f": interface.arguments(lambda a, b=1, *, c=2: None)}
    assert bool(interface.lost(before, {"f": interface.arguments(later)})) == breaks
