"""Each population fitted by itself, which shows what pooling has done to its effects."""

import copy
from dataclasses import replace

import pandas as pd

from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.fitted.fit import Fit, fit, pooled_of
from maunderderiso.lifecycle.fitting.pooled_surface import own_spec
from maunderderiso.lifecycle.model.models import as_model
from maunderderiso.lifecycle.study.pooling import POPULATION
from maunderderiso.lifecycle.study.study import contents_of, study_of

_COLUMNS = ["estimate", "se", "lower", "upper"]


class Alone:
    """The same curves, effects and scaling, but no errors in common. They share one program."""

    def __init__(self, whole: Fit) -> None:
        pool, self.effects = pooled_of(whole), list(whole.effects)
        self.names = whole.study.populations
        self.fits, self.failures = dict[str, Fit](), dict[str, str]()
        processes = pool.spec.processes._replace(synchronous=())
        for at, (name, member) in enumerate(contents_of(whole.study).members.items()):
            apart = copy.copy(member)
            apart.processes = member.processes._replace(synchronous=())
            spec = own_spec(pool.prepared, pool.spec, at)._replace(processes=processes)
            model = replace(as_model(pool.prepared, spec), pooling={})
            try:
                found = fit(study_of(apart), model, device=whole.device)
            except StudyError as error:
                self.failures[name] = str(error)
            else:
                if found.converged:
                    self.fits[name] = found
                else:
                    self.failures[name] = found.problems[0]

    def table(self) -> pd.DataFrame:
        """A population that gave no estimates keeps its rows, with the reason."""
        blank = pd.DataFrame(index=pd.Index(self.effects), columns=_COLUMNS, dtype=float)
        tables = {
            name: self.fits[name].parameters.loc[self.effects, [*_COLUMNS, "note"]]
            if name in self.fits
            else blank.assign(note=self.failures[name])
            for name in self.names
        }
        found = pd.concat(tables, names=[POPULATION, "effect"]).reset_index()
        return found.assign(converged=found[POPULATION].isin(self.fits))
