"""The model as a plain loop over fish, from the paper's equations. It shares no code with ours."""

import calendar
import math

import numpy as np

STAGES = ["larva", "postlarva", "juvenile", "adult"]
# a_c, b_c, CQ, T_O, T_M, T_L, CK1, CK4
FEEDING = [(0.18, -0.275, 7, 17, 20, 28, 0.4, 0.01), (0.18, -0.275, 10, 20, 23, 27, 0.4, 0.01)]
FEEDING += [(0.1, -0.54, 10, 20, 23, 27, 0.4, 0.001)] * 2


def length_at(weight):
    return (weight / 1.83e-6) ** (1 / 3.38)


def turbidity(secchi):
    return 0.63 + 0.37 / (1 + math.exp(0.1 * (secchi - 56.2)))


def temperature_effect(stage, t):
    _, _, cq, to, tm, tl, ck1, ck4 = FEEDING[stage]
    first = math.exp(math.log(0.98 * (1 - ck1) / (0.02 * ck1)) / (to - cq) * (t - cq))
    second = math.exp(math.log(0.98 * (1 - ck4) / (0.02 * ck4)) / (tl - tm) * (tl - t))
    return ck1 * first / (1 + ck1 * (first - 1)) * ck4 * second / (1 + ck4 * (second - 1))


def new_weight(stage, weight, t, secchi, food, limno, days, mature):
    """`food` is the sum of density·V/K, and `limno` the part of it that is Limnoithona."""
    most = (
        FEEDING[stage][0]
        * weight ** FEEDING[stage][1]
        * temperature_effect(stage, t)
        * turbidity(secchi)
    )
    c = most * food / (1 + food)
    share = 1813 * limno / (1813 * limno + 2590 * (food - limno)) if food else 0
    r, f = 0.0027 * weight**-0.216 * math.exp(0.036 * t), 0.16 * c
    net = c - r - f - 0.1 * (c - f) - 0.175 * (c - f)
    return (
        weight * (1 + days * (1813 * share + 2590 * (1 - share)) / 4814 * net)
        - 0.15 * weight * mature
    )


def egg_survival(t):
    return math.exp(-0.035 * (-10.1 + 1.5 * t)) / (1 + math.exp(2.35 - 0.45 * t + 0.016 * t**2))


def rates(length, secchi, flow, multiplier=1.2753):
    natural = multiplier * (-0.034 + 0.165 * length**-0.322) * (1 + 0.63 - turbidity(secchi))
    return natural, 0.15 * min(max(flow / (-2500 if length < 45 else -5000), 0), 1)


def run(environment, years, seed, adults, fecundity, multiplier):
    """For the last year: each month's young, their mean length, and the share entrained."""
    rng, strata = np.random.default_rng(seed), environment.strata
    table = environment.conditions.set_index(["year", "month", "stratum"]).to_dict("index")
    diet = environment.diet.set_index("prey").to_dict("index")
    allowed = {s: environment.moves.query("`from` == @s")["to"].tolist() for s in strata}
    first = [table[environment.years[0], 2, s]["share"] for s in strata]
    fish = [
        (w, length_at(w), strata[rng.choice(len(strata), p=first)])
        for w in rng.lognormal(0.3, 0.2, adults)
    ]
    for year in years:
        fish, found = [(*one, True, rng.random() < 0.48) for one in fish], []
        for month in (*range(2, 13), 1):
            now = {s: table[year + (month == 1), month, s] for s in strata}
            days, luck = (
                calendar.monthrange(year + (month == 1), month)[1],
                {p: rng.random() for p in diet},
            )
            eggs, survivors, lost = dict.fromkeys(strata, 0.0), [], []
            for weight, length, at, adult, female in fish:
                if adult and month == 5:
                    continue
                mature = adult and rng.random() < 1 / (1 + math.exp(-0.25 * (length - 60)))
                cool = (
                    month < 4
                    or rng.normal(now[at]["temperature"], now[at]["temperature_sd"]) < 17.9
                )
                if mature and female and length > 45 and cool:
                    eggs[at] += fecundity * length_at(weight) ** 2.7123
                pull = rng.standard_gamma([10 * max(now[s]["share"], 0.001) for s in allowed[at]])
                at = allowed[at][np.searchsorted(pull.cumsum(), rng.random() * pull.sum())]
                here, stage = now[at], 3 if adult else (length >= 15) + (length >= 25)
                m, f = rates(length, here["secchi"], here["flow"], multiplier)
                f *= here["exposure"]
                lost += [] if adult else [f / (f + m) * (1 - math.exp(-days * (f + m)))]
                if rng.random() >= min(math.exp(-days * (f + m)), 0.999):
                    continue
                t = rng.normal(here["temperature"], here["temperature_sd"] * (7 <= month <= 9))
                food = {
                    prey: here[f"density_{prey}"] / row[STAGES[stage]]
                    for prey, row in diet.items()
                    if row[STAGES[stage]] > 0 and luck[prey] >= here[f"absent_{prey}"]
                }
                weight = new_weight(
                    stage,
                    weight,
                    t,
                    here["secchi"],
                    sum(food.values()),
                    food.get("limno", 0),
                    days,
                    mature,
                )
                length = max(length, length_at(max(weight, 0)))
                if weight > 0.85 * 1.83e-6 * length**3.38:
                    survivors.append((weight, length, at, adult, female))
            for at, number in eggs.items():
                length = 5.92 - 0.05 * now[at]["temperature"]
                hatched = rng.binomial(round(number), min(egg_survival(now[at]["temperature"]), 1))
                survivors += [(5e-6 * length**3, length, at, False, False)] * hatched
            fish, young = survivors, [one[1] for one in survivors if not one[3]]
            found.append((len(young), np.mean(young), np.mean(lost or [np.nan])))
        fish = [fish[at][:3] for at in rng.integers(len(fish), size=adults)]
    return np.transpose(found)
