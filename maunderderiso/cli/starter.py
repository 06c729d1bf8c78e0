"""A commented starter study for a life cycle that spans years, with simulated tables."""

import json
from importlib import resources
from string import Template

import numpy as np
import pandas as pd

import maunderderiso as md
from maunderderiso.tables.settings import Settings

_LAST_YEAR, _YEARS, _CV, _AGED = 2019, 40, 0.1, 200
_SPAWNERS, _SURVIVAL, _SMOLT_SURVIVAL, _HARVEST = 10_000.0, 0.5, 0.05, 0.4
_COMMENTS = {
    "transitions": "What each stage becomes, and how many years later. Each has its own curve,\n"
    "# effects and process error.",
    "splits": "Stages that divide, with the years until each part arrives. With vary, the shares\n"
    "# differ from year to year.",
    "sums": "Stages that count others. For a part that counts less than fully, give weights, as\n"
    '# { age2 = 0.5, age3 = 1 } or { age2 = "estimate", age3 = 1 }.',
}
_COMPOSITIONS = """
# A row per year of return, with the number of fish that were found to be of each age.
compositions = "compositions.csv"
"""


def simulated_study(keys: Settings) -> "md.Study":
    """A Ricker curve on the spawners, whose young gain from flow and lose from warmth."""
    stages, salmon = keys["stages"], "splits" in keys
    ages = [stage for stage in stages if stage.startswith("age")]
    surveyed = [s for s in stages if s in ("catch", "spawners", "smolts")] if salmon else ages
    oldest = max(int(age.removeprefix("age")) for age in ages) if ages else _one_age(keys)
    years = _LAST_YEAR - np.arange(max(_YEARS, 4 * oldest))[::-1]
    random = np.random.default_rng(0)
    covariates = {
        "year": years,
        "flow": random.lognormal(5, 0.3, len(years)).round(),
        "temperature": random.normal(14, 1, len(years)).round(1),
        "upwelling": random.normal(0, 1, len(years)).round(2),
    }
    candidates = {
        "name": ["flow", "temperature", "upwelling"],
        "covariate": ["flow", "temperature", "upwelling"],
        "from_stage": ["spawners", "spawners", "smolts" if "smolts" in stages else "spawners"],
        "sign": ["positive", "any", "any"],
        "year_offset": 0,
    }
    counts = pd.DataFrame({"year": years} | dict.fromkeys(ages, _AGED))
    design = md.Study(
        **keys,
        indices=pd.DataFrame(
            [(year, stage, _SPAWNERS, _CV) for stage in surveyed for year in years],
            columns=["year", "stage", "index", "cv"],
        ),
        covariates=pd.DataFrame(covariates),
        candidates=pd.DataFrame(candidates),
        compositions=counts if salmon and ages else None,
        error="lognormal",
        initial_sd=0.0,
    )
    truth = _salmon(keys, ages) if salmon else _age_structured(keys)
    truth |= {"sigma_spawners": 0.3, "flow": 0.3, "temperature": -0.2}
    model = md.Model({"spawners": "ricker"}, ["flow", "temperature"])
    return md.simulate(design, model, truth)


def _one_age(keys: Settings) -> int:
    return sum(link["lag"] for link in keys["transitions"].values())


def _ricker(replacement: float) -> dict[str, float]:
    """A curve that gives `replacement` young for each spawner at the usual abundance."""
    return {"a_spawners": np.exp(1) * replacement, "b_spawners": 1 / _SPAWNERS}


def _salmon(keys: Settings, ages: list[str]) -> dict[str, float]:
    run, smolts = _SPAWNERS / (1 - _HARVEST), "smolts" in keys["stages"]
    young = run / _SMOLT_SURVIVAL if smolts else run
    truth = _ricker(young / _SPAWNERS) | {"spread_run": 0.3}
    truth["logit_share_run_catch"] = np.log(_HARVEST / (1 - _HARVEST))
    if smolts:
        truth |= {"a_smolts": _SMOLT_SURVIVAL, "sigma_smolts": 0.25, "initial_spawners": young}
    if not ages:
        return truth | {"initial_smolts" if smolts else "initial_spawners": run}
    # Most fish return at the middle ages.
    logits = 1 - np.linspace(-1, 1, len(ages)) ** 2
    truth |= {f"logit_share_recruits_{age}": mu for age, mu in zip(ages[:-1], logits, strict=False)}
    return truth | {"initial_recruits": run, "spread_recruits": 0.3}


def _age_structured(keys: Settings) -> dict[str, float]:
    recruitment, *_ = keys["transitions"].values()
    ages = [stage for stage in keys["transitions"] if stage != "spawners"]
    survival = max(_SURVIVAL, 1 - 2 / len(ages))
    young = _SPAWNERS * (1 - survival) / survival
    truth = _ricker(young / _SPAWNERS) | ({"initial_spawners": young} if recruitment["lag"] else {})
    for older, age in enumerate(ages, 1):
        survivors = young * survival**older / (1 - survival if age == ages[-1] else 1)
        truth |= {f"a_{age}": survival, f"sigma_{age}": 0.15, f"initial_{age}": survivors}
    return truth


def tables_of(study: "md.Study") -> dict[str, pd.DataFrame]:
    indices = study.indices.round().astype({"index": int, "se": int})
    candidates = study.candidates[["name", "covariate", "from_stage", "sign", "year_offset"]]
    tables = {"indices": indices, "covariates": study.covariates, "candidates": candidates}
    if study.compositions:
        tables["compositions"] = study.compositions[0].round().astype(int)
    return tables


def simulated_broods() -> pd.DataFrame:
    """A Ricker stock that returns at four, and whose last broods are still at sea."""
    random, spawners, recruits = np.random.default_rng(0), [_SPAWNERS] * 4, []
    for at in range(_YEARS - 4):
        crowding = spawners[at] / (2 * _SPAWNERS)
        recruits.append(round(5 * spawners[at] * np.exp(0.4 * random.normal() - crowding)))
        spawners.append(round(recruits[-1] * random.beta(2, 3)))
    columns = {"year": _LAST_YEAR - np.arange(_YEARS)[::-1], "spawners": spawners}
    return pd.DataFrame(columns).assign(recruits=pd.Series(recruits)).astype("Int64")


def text_of(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def study_file(kind: str, keys: Settings, study: "md.Study") -> str:
    sections = [
        f"# {comment}\n[{key}]\n" + "".join(f"{s} = {_toml(v)}\n" for s, v in keys[key].items())
        for key, comment in _COMMENTS.items()
        if key in keys
    ]
    return Template(text_of("starter.toml")).substitute(
        kind=kind.replace("-with-", " with "),
        stages=_toml(keys["stages"]),
        compositions=_COMPOSITIONS if study.compositions else "",
        graph="\n".join(sections),
        survey=next(iter(study.surveys)),
    )


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(item)}' for key, item in value.items())} }}"
    return json.dumps(value)
