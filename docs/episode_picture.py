"""Draw the README's picture: a synthetic episode from the demo's model."""

from pathlib import Path

import hasmm_ppl as hp
from hasmm_ppl import plots
from hasmm_ppl.cli.demo import small_ward

model = small_ward()
simulation = hp.simulate(model, 40, seed=1)
cohort = simulation.cohort
deteriorated = cohort.take([outcome == "deteriorated" for outcome in cohort.outcome])
longest = deteriorated.take([deteriorated.end_time.argmax()])

axes = plots.episode(model, longest, horizon=24, truth=simulation.paths)
axes[0].set_title("A synthetic patient who deteriorates", loc="left")
axes[0].figure.savefig(Path(__file__).parent / "images" / "episode.png", dpi=120)
