"""The tables and pictures of the two ICU studies."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from comparison import ROOT, Study

import hasmm_ppl as hp
from hasmm_ppl.data.records import bind
from hasmm_ppl.data.targets import observation_targets
from hasmm_ppl.data.writing import write_table


def save_table(table: pd.DataFrame, name: str) -> None:
    write_table(table.round(5), _place("inference/results", f"{name}.csv"))


def publish(result: xr.Dataset, metrics: Sequence[str], name: str) -> None:
    """Store every figure, and print some as Markdown: estimates, then paired differences."""
    save_table(result.to_dataframe().reset_index(), name)
    for title, columns, form in (
        ("scorer", ("estimate", "lower", "upper"), ".3f"),
        (
            f"minus {result.reference}",
            ("difference", "difference_lower", "difference_upper"),
            "+.3f",
        ),
    ):
        print(f"\n| {title} | {' | '.join(metrics)} |\n{'|---' * (len(metrics) + 1)}|")
        for scorer in result.scorer.values:
            rows = result.sel(scorer=scorer, metric=list(metrics)).to_dataframe()[list(columns)]
            cells = [f"{x:{form}} ({a:{form}}, {b:{form}})" for x, a, b in rows.to_numpy()]
            print(f"| {scorer} | {' | '.join('' if 'nan' in cell else cell for cell in cells)} |")


def draw_curves(study: Study, scores: Mapping[str, np.ndarray], name: str) -> None:
    """Precision against recall; with a horizon, the calibration of the first two scorers too."""
    from matplotlib.figure import Figure

    from hasmm_ppl import plots

    adverse, horizon = study.task["adverse"], study.task.get("horizon")
    figure = Figure(figsize=(11, 5.4) if horizon else (6.5, 4.2), layout="constrained")
    axes = figure.subplots(1, 2 if horizon else 1, squeeze=False)[0]
    summary = study.task.get("summary", "highest")
    plots.precision_recall(study.test, scores, adverse=adverse, summary=summary, ax=axes[0])
    if horizon:
        risks = dict(list(scores.items())[:2])
        plots.calibration(study.test, risks, adverse=adverse, horizon=horizon, bins=15, ax=axes[1])
        legend = axes[0].get_legend()  # Below, since its long names would hide the curves.
        legend.set(loc="upper center", bbox_to_anchor=(0.5, -0.15))
        axes[1].set(xscale="log", yscale="log", xlim=(5e-4, 0.3), ylim=(5e-4, 0.3))
    figure.savefig(_place("docs/images", f"{name}.png"), dpi=110)


def draw_states(model: hp.HASMM, cohort: hp.Cohort, name: str) -> None:
    """What is seen while the filter is in each state, and when it is there."""
    from matplotlib.figure import Figure

    filtered = hp.forward_filter(model, cohort, 1e-3, future="held").state_probability.values
    values = bind(model, cohort).values
    seen = ~np.isnan(values)
    z = np.nan_to_num((values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0))
    weight = filtered.sum(axis=0)
    adverse = (
        np.nan_to_num(observation_targets(cohort, model.adverse, model.horizon).target) @ filtered
    )
    labels = [
        f"{state}: {share:.1%} of hours, {risk:.1%} within {model.horizon:g} h"
        for state, share, risk in zip(model.states, weight / len(z), adverse / weight, strict=True)
    ]
    panels = {
        "mean value, in standard deviations": filtered.T @ z / (filtered.T @ seen),
        "log2 of how often measured, against usual": np.log2(
            filtered.T @ seen / weight[:, None] / seen.mean(axis=0)
        ),
    }
    figure = Figure(figsize=(13, 4.4), layout="constrained")
    *maps, clock = figure.subplots(1, 3, sharey=True, width_ratios=[3, 3, 2])
    for ax, (title, table) in zip(maps, panels.items(), strict=True):
        image = ax.imshow(table, cmap="RdBu_r", vmin=-1.2, vmax=1.2, aspect="auto")
        ax.set_xticks(range(len(model.streams)), model.streams, rotation=90, fontsize=8)
        ax.set_title(title, fontsize=10)
    figure.colorbar(image, ax=maps[-1])
    maps[0].set_yticks(range(model.n_states), labels, fontsize=8)
    by_hour = pd.DataFrame(filtered).groupby(cohort.times.round()).mean().loc[:100]
    mesh = clock.pcolormesh(by_hour.index, range(model.n_states), by_hour.T, cmap="Greys")
    clock.set_xlabel("hours in the unit")
    clock.set_title("mean state probability", fontsize=10)
    figure.colorbar(mesh, ax=clock)
    figure.savefig(_place("docs/images", f"{name}.png"), dpi=110)


def _place(folder: str, name: str) -> Path:
    (ROOT / folder).mkdir(parents=True, exist_ok=True)
    return ROOT / folder / name
