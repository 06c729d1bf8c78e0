"""Classes that are named by text, to be imported late, are missed when a file is moved."""

import pytest

from maunderderiso.posterior import result
from maunderderiso.reporting.folder import KINDS, class_named


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_saved_result_has_its_class(kind):
    assert kind == class_named(kind)._KIND


@pytest.mark.parametrize("kind", result._CLASSES)
def test_each_kind_of_fit_has_its_posterior(kind):
    assert issubclass(class_named(kind, result._CLASSES), result.Posterior)
