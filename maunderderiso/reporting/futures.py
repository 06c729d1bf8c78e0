"""Summaries of simulated futures, for the projections of either life cycle."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

# Stands for the logarithm of an empty stage where −∞ would give NaN. Its exponential is 0.
_EMPTY = -1e4


def _median_and_interval(logs: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(np.quantile(np.maximum(logs, _EMPTY), [0.5, 0.025, 0.975], axis=0))


def futures(paths: dict[str, np.ndarray], years: np.ndarray, stages: Sequence[str]) -> pd.DataFrame:
    """By scenario, year and stage, from log abundances as (draw, year, stage)."""
    tables = []
    for name, path in paths.items():
        logs = path.reshape(len(path), -1)
        median, lower, upper = _median_and_interval(logs)
        columns = {
            "scenario": name,
            "year": np.repeat(years, len(stages)),
            "stage": list(stages) * len(years),
        }
        columns |= {
            "log_mean": logs.mean(axis=0),
            "log_sd": np.maximum(logs, _EMPTY).std(axis=0, ddof=1),
        }
        tables.append(pd.DataFrame(columns | {"median": median, "lower": lower, "upper": upper}))
    return pd.concat(tables, ignore_index=True)


def risks(paths: dict[str, np.ndarray], threshold: float) -> pd.DataFrame:
    """By scenario, from one stage's log abundances as (draw, year), from the last fitted year."""
    baseline, rows = next(iter(paths.values()))[:, -1], []
    for path in paths.values():
        below = np.mean(path[:, 1:].min(axis=1) < np.log(threshold))
        ratios = _median_and_interval(
            np.maximum(path[:, -1], _EMPTY) - np.maximum(baseline, _EMPTY)
        )
        rows.append((np.mean(path[:, -1] > path[:, 0]), below, *ratios))
    return pd.DataFrame(
        rows,
        pd.Index(list(paths), name="scenario"),
        ["p_growth", "p_below", "ratio", "lower", "upper"],
    )
