"""The largest inputs accepted. docs/study-file.md lists them for users."""

from maunderderiso.errors import StudyError

YEARS = 1000
STAGES = 50
POPULATIONS = 300
RISK_STAGES = 12
LAG = 30
SUMMED_LAGS = 1000
COMPOSITIONS = 10
SURVEYS_PER_STAGE = 10
CANDIDATES = 300
EXHAUSTIVE_CANDIDATES = 40
EFFECTS_PER_MODEL = 64
COHORTS = 200
MONTHS = 2400
COEFFICIENTS = 500
CROSSED_STATIONS = 300
STATES = 5
COUNT = 1_000_000
CELLS = 30_000_000
REGION_MONTHS = 144
STRATA = 40
PREY = 40
SUPER_ADULTS = 20_000
RUN_YEARS = 200_000
FISH = 50_000_000
REPLICATES = 100_000
DRAWN_EFFECTS = 100_000_000
PROJECTED_YEARS = 200
PROJECTED_STATES = 50_000_000
LABEL = 200
FILE_BYTES = 20 * 2**20
UNPACKED_WORKBOOK_BYTES = 100 * 2**20
ROWS = 200_000
COLUMNS = 2000


def require_at_most(count: int, limit: int, what: str, place: str, remedy: str) -> None:
    if count > limit:
        raise StudyError(f"{place}: {count:,} {what} is over the limit of {limit:,}. {remedy}")
