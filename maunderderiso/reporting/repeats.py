"""How many simulations an interval or a chance needs."""

# With fewer, no outcome is as rare as 1 in 20, and none lies in a 2.5% tail of an interval.
FOR_A_TEST, FOR_AN_INTERVAL = 20, 40


def too_few(number: int, what: str, purpose: str, least: int = FOR_AN_INTERVAL) -> list[str]:
    """A caution, if `number` of `what`, such as "repeats", is under `least`."""
    caution = (
        f"There are too few {what} for {purpose}: {number}, where at least {least} are needed. "
        "Ask for some hundreds."
    )
    return [caution] if number < least else []
