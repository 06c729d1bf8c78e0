"""Draw the guides' figures, from bundled and simulated data: python docs/draw_figures.py"""

from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import maunderderiso as md
from maunderderiso import entrainment, individual, surveys

HERE = Path(__file__).parent


def save(name: str, figure: Figure) -> None:
    path = HERE / "figures" / f"{name}.png"
    figure.savefig(path, dpi=110, facecolor="white")
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)


def own_study() -> md.Study:
    """As in your-own-study.md."""
    table = {"file": HERE / "examples" / "counts.csv", "year": "Brood year"}
    columns = [
        {"stage": "fry", "index": "Fry index", "se": "Fry SE"},
        {"stage": "adults", "index": "Spawners", "cv": "Spawner CV"},
    ]
    labels = {"adults": "spawning adults", "Flow": {"label": "spring flow", "unit": "m³/s"}}
    indices = table | {"columns": columns}
    return md.Study(["fry", "adults"], indices, table, error="lognormal", labels=labels)


def main() -> None:
    smelt = md.select(md.load_study("delta-smelt"), scenarios=["JRABH"]).best
    save("surveys", md.plots.surveys(smelt))
    save("impact", md.plots.impact(md.impact(smelt, remove=["Aent_AB"])))
    future = md.project(smelt, 10, {"as before": {}, "cool July": {"TpJul": {"max": 21}}})
    save("projection", md.plots.projection(future))
    save("diagnostics", md.plots.diagnostics(md.diagnose(smelt)))
    save("life-cycle", md.plots.life_cycle(md.load_study("simulated-salmon")))
    hatchery = md.load_study(HERE.parent / "tests" / "data" / "simulated_hatchery")
    drifting = md.Model({"spawners": "beverton-holt"}, drifting=["smolts"])
    save("productivity", md.plots.productivity(md.fit(hatchery, drifting)))
    own = md.fit(own_study(), md.Model({"adults": "beverton-holt"}, ["Flow_fry"]))
    save("effect", md.plots.effect(own, "Flow_fry"))
    risks = entrainment.Study(**entrainment.example("competing-risks"))
    save("entrainment", entrainment.plots.shares(entrainment.competing_risks(risks)))
    formulas = "C(season) + scale(depth)", "scale(secchi)"
    tows = surveys.n_mixture(surveys.example("n-mixture"), *formulas, volume="volume")
    save("seasons", surveys.plots.seasons(tows))
    runs = individual.simulate(individual.example_environment(), runs=8)
    save("growth", individual.plots.growth(runs))


if __name__ == "__main__":
    main()
