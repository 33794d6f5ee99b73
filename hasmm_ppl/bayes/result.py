"""A posterior as an xarray DataTree: building it, storing it, and extracting its HASMMs."""

import hashlib
import json
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from hasmm_ppl._arguments import check_count
from hasmm_ppl._files import check_stamp, open_netcdf, write_netcdf
from hasmm_ppl._types import Floats, PathLike
from hasmm_ppl._version import __version__
from hasmm_ppl.bayes.diagnosing import FEWEST_DRAWS, diagnose, evenly
from hasmm_ppl.bayes.groups import NEW, TYPICAL, Grouping, label
from hasmm_ppl.bayes.inference.densities import LogPosterior
from hasmm_ppl.bayes.inference.graph import SAMPLE, ModelGraph
from hasmm_ppl.bayes.inference.labels import relabel
from hasmm_ppl.bayes.inference.steps import BY_EPISODE
from hasmm_ppl.bayes.likelihood import CohortLikelihood
from hasmm_ppl.bayes.pooling import Pooling
from hasmm_ppl.bayes.versions import as_tree
from hasmm_ppl.data import Cohort
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM

FORMAT, VERSION = "hasmm-posterior", 2
_NUTPIE_NAMES = {
    "logp": "lp",
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
}


def assemble(
    density: LogPosterior,
    posterior: xr.Dataset,
    statistics: xr.Dataset,
    reference: Floats,
    attrs: Mapping[str, Any],
) -> tuple[xr.DataTree, Floats]:
    """The tree of the draws, with states labelled as at `reference`, and their x.

    The tree has no log densities until `complete` adds them.
    """
    posterior, statistics = _storable(posterior).copy(deep=True), _storable(statistics)
    statistics = statistics.rename({k: v for k, v in _NUTPIE_NAMES.items() if k in statistics})
    x = density.graph.draws(posterior)
    if attrs["route"] != "laplace":
        flat, renamed = relabel(density, np.concatenate(x), reference)
        x, statistics["relabelled"] = flat.reshape(x.shape), (SAMPLE, renamed.reshape(x.shape[:2]))
        if renamed.any():
            for name, values in density.graph.variables(flat[renamed]).items():
                if name in posterior:
                    posterior[name].values[statistics["relabelled"].values] = values
    attrs = {**attrs, "chains": x.shape[0], "draws": x.shape[1]}
    tree = _tree(density.likelihood, posterior, _parameters(density, x), attrs)
    add_group(tree, "sample_stats", statistics)
    return tree, x


def complete(tree: xr.DataTree, density: LogPosterior, x: Floats, diagnosed: bool = True) -> None:
    """Add the log-likelihoods, the log priors and, if there are enough draws, the diagnostics."""
    statistics, graph = part_of(tree, "sample_stats"), density.graph
    if BY_EPISODE in statistics:
        values = statistics[BY_EPISODE].values
        tree["sample_stats"] = xr.DataTree(statistics.drop_dims(statistics[BY_EPISODE].dims[2:3]))
    else:
        each = partial(density.likelihood, weights=0.0, workers=density.workers)
        values = np.array([[each(rows)[0] for rows in graph.rows(chain)] for chain in x])
    by_episode = {graph.episodes.name: ((*SAMPLE, "episode"), values)}
    episodes = {"episode": tree["observed_data"]["episode"].values}
    add_group(tree, "log_likelihood", xr.Dataset(by_episode, episodes))
    add_group(tree, "log_prior", _log_priors(graph, part_of(tree, "posterior"), x))
    if diagnosed and x.shape[1] >= FEWEST_DRAWS:
        add_group(tree, "diagnostics", diagnose(tree, density, x))


def from_pymc(trace: Any, model: pm.Model | None = None) -> xr.DataTree:
    """Convert a result of `pm.sample` to the form that `bayes.sample` returns.

    Within `with model:` every function that takes a posterior does this itself. Converting once
    saves evaluating the likelihood at every draw again, and the result no longer needs the model.

    Parameters
    ----------
    trace : arviz.InferenceData or xarray.DataTree
        What `pm.sample` returned, from any step method. It is left unchanged.
    model : pymc.Model, optional
        The model that was sampled; by default, the one in context.

    Returns
    -------
    xarray.DataTree
        The same draws, with label switching undone. They are diagnosed if there are at least 50.

    Raises
    ------
    InputError
        If there is no model, or the draws do not belong to it.
    """
    if not is_plain_trace(trace):
        return as_posterior(trace)
    tree, density, x = _adopt(as_tree(trace), model)
    complete(tree, density, x)
    return tree


def is_plain_trace(result: Any) -> bool:
    tree = as_tree(result)
    return isinstance(tree, xr.DataTree) and "posterior" in tree and "format" not in tree.attrs


def as_posterior(result: Any, *, densities: bool = True) -> xr.DataTree:
    """Any posterior as a stamped tree. A plain trace converts quickly without `densities`."""
    tree = as_tree(result)
    if is_plain_trace(tree):
        return from_pymc(tree) if densities else _adopt(tree, None)[0]
    check_posterior(tree)
    return _with_jacobian(tree)


def _adopt(trace: xr.DataTree, model: pm.Model | None) -> tuple[xr.DataTree, LogPosterior, Floats]:
    """A plain trace's tree without log densities, its model's density, and its x."""
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if model is None:
        raise InputError(
            "a result of pm.sample needs its PyMC model: call this within `with model:`, or pass "
            "bayes.from_pymc(trace, model)"
        )
    graph, posterior = ModelGraph(model), trace["posterior"].to_dataset()
    density, start = LogPosterior(graph, graph.likelihood), graph.vector(graph.initial_point)
    statistics = trace.children.get("sample_stats", xr.DataTree()).to_dataset()
    tree, x = assemble(density, posterior, statistics, start, {"route": "pm.sample"})
    known = [*model.named_vars, *(v.name for v in model.value_vars)]
    if unknown := [name for name in posterior if name not in known]:
        raise InputError(f"the draws hold {unknown}, which this PyMC model lacks")
    return tree, density, x


def _storable(group: xr.Dataset) -> xr.Dataset:
    """Drop the Python objects that samplers leave, such as warnings, which netCDF refuses."""
    kept = group.drop_vars([name for name, values in group.items() if values.dtype == object])
    kept.attrs = {key: v for key, v in group.attrs.items() if type(v) in (str, int, float)}
    return kept.transpose(*SAMPLE, ..., missing_dims="ignore")


def _tree(
    likelihood: CohortLikelihood,
    posterior: xr.Dataset,
    parameters: xr.Dataset,
    attrs: Mapping[str, Any],
) -> xr.DataTree:
    libraries = [f"{name} {version(name)}" for name in ("pymc", "pytensor", "arviz")]
    about = {
        "format": FORMAT,
        "version": VERSION,
        "versions": ", ".join([f"hasmm-ppl {__version__}", *libraries]),
        "start": json.dumps(likelihood.template.to_dict()),
        "tol": likelihood.tol,
        **({"groups": likelihood.grouping.name} if likelihood.grouping.name else {}),
        **({"pooling": likelihood.grouping.pooling} if likelihood.grouping.pooling else {}),
        **attrs,
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=about), "posterior": posterior})
    add_group(tree, "posterior", posterior)
    add_group(tree, "parameters", parameters)
    add_group(tree, "observed_data", observed_data(likelihood.cohort, likelihood.template))
    return tree


def _log_priors(graph: ModelGraph, posterior: xr.Dataset, x: Floats) -> xr.Dataset:
    dataset = xr.Dataset()
    for rv, values in zip(graph.model.free_RVs, graph.log_priors(x), strict=True):
        # A joint density, such as a Dirichlet's, has no value along its last dimensions.
        dataset[rv.name] = posterior[rv.name].dims[: values.ndim], values
    return dataset.assign_coords({d: posterior[d] for d in dataset.dims if d in posterior})


def add_group(tree: xr.DataTree, name: str, group: xr.Dataset) -> None:
    """Add a group, with the posterior's labels of draws and the attributes of ArviZ's schema."""
    posterior = part_of(tree, "posterior") if "format" in tree.attrs else xr.Dataset()
    schema: dict[str, Any] = {
        "created_at": datetime.now(UTC).isoformat(),
        "creation_library": "hasmm-ppl",
        "creation_library_version": __version__,
        "creation_library_language": "Python",
        **{key: v for key, v in posterior.attrs.items() if key.startswith("inference_library")},
    }
    if "draw" in group.dims:
        if not name.startswith("prior"):
            group = group.assign_coords({dim: posterior[dim] for dim in SAMPLE})
        schema["sample_dims"] = list(SAMPLE)
    tree[name] = xr.DataTree(group.assign_attrs(schema))


def _parameters(density: LogPosterior, x: Floats) -> xr.Dataset:
    """Every parameter. Only those that differ between groups have that dimension."""
    template, grouping = density.likelihood.template, density.likelihood.grouping
    rows = np.array([density.graph.rows(chain) for chain in x])
    fields = {}
    for name, values in template.parameters.unflatten(rows).items():
        if values.size:
            dims = (*SAMPLE, "group", "state", *template.declarations[name].dims)
            field = xr.DataArray(values, dims=dims)
            fields[name] = field.isel(group=0) if (values == values[:, :, :1]).all() else field
    labels = {
        **dict.fromkeys(("state", "next_state"), template.states),
        **dict.fromkeys(("stream", "other_stream"), template.streams),
        "term": template.terms,
        "group": grouping.levels if grouping.name else (),
    }
    return xr.Dataset(fields, {dim: list(names) for dim, names in labels.items() if names})


def observed_data(cohort: Cohort, template: HASMM) -> xr.Dataset:
    """The cohort as arrays, with a digest of everything else that enters its likelihood."""
    known = sorted((row, sorted(states)) for row, states in cohort.known_states.items())
    arrays = [cohort.entry_time, cohort.ended_after] + [cohort.exact] * bool(cohort.exact.any())
    rest = json.dumps([known, *(array.tolist() for array in arrays)])
    return xr.Dataset(
        {
            "value": (
                ("observation", "stream"),
                np.array(cohort.with_streams(template.streams).values),
            ),
            "time": ("observation", np.array(cohort.times)),
            "observations": ("episode", np.diff(cohort.offsets)),
            "end_time": ("episode", np.array(cohort.end_time)),
            "observed_until": ("episode", np.array(cohort.observed_until)),
            "outcome": ("episode", [outcome or "" for outcome in cohort.outcome]),
        },
        {"episode": cohort.episodes.tolist(), "stream": list(template.streams)},
        {"digest": hashlib.sha256(rest.encode()).hexdigest()},
    )


def same_cohort(one: xr.Dataset, other: xr.Dataset) -> bool:
    """Compare two results of `observed_data`. Posteriors from earlier releases have no digest."""
    digests = {each.attrs["digest"] for each in (one, other) if "digest" in each.attrs}
    return one.equals(other) and len(digests) < 2


def observed_cohort(tree: xr.DataTree) -> xr.Dataset:
    """The tree's `observed_data` as it was before any `with_predictive`."""
    observed = part_of(tree, "observed_data")
    if "value" in observed.coords:
        return observed.drop_vars(list(observed.data_vars)).reset_coords()
    return observed


def check_posterior(tree: Any) -> None:
    if not isinstance(tree, xr.DataTree):
        raise InputError(
            f"expected a result of bayes.sample or pm.sample, not {type(tree).__name__}"
        )
    check_stamp(tree, FORMAT, VERSION)


def save_posterior(tree: Any, path: PathLike) -> None:
    """Write a result as netCDF. An existing file is replaced atomically.

    Parameters
    ----------
    tree : xarray.DataTree
        A posterior.
    path : str or os.PathLike
    """
    write_netcdf(path, as_posterior(tree))


def load_posterior(path: PathLike) -> xr.DataTree:
    """Read what `save_posterior` or `hasmm sample` wrote.

    Raises
    ------
    InputError
        If the file cannot be read, or has another format or a newer version.
    """
    with open_netcdf(path, "posterior") as tree:
        check_posterior(tree)
        return _with_jacobian(tree.load())


def _with_jacobian(tree: xr.DataTree) -> xr.DataTree:
    """Version 1 has densities of the transformed values. Convert them to those of the data."""
    if tree.attrs["version"] > 1 or "log_jacobian" in tree.attrs or "observed_data" not in tree:
        return tree
    observed, start = observed_cohort(tree), start_of(tree)
    logged = [s for s in start.streams if s in start.transforms and start.transforms[s].log]
    if not logged:
        return tree
    logs = [start.transforms[s].apply(observed["value"].sel(stream=s).values) for s in logged]
    counts = observed["observations"].values
    jacobian = -np.bincount(np.repeat(range(len(counts)), counts), np.nansum(logs, 0), len(counts))
    tree, total = tree.copy(deep=True), float(jacobian.sum())
    shifts = {
        "diagnostics/elpd_loo": jacobian,
        "sample_stats/lp": total,
        "sample_stats/energy": -total,
    }
    for group, node in tree.children.items():
        for name, values in node.data_vars.items():
            shift = jacobian if group == "log_likelihood" else shifts.get(f"{group}/{name}")
            if shift is not None:
                values.values += shift
    tree.attrs["log_jacobian"] = total
    return tree


def part_of(tree: xr.DataTree, name: str) -> xr.Dataset:
    """One of the tree's groups, which the user may have dropped to save space."""
    check_posterior(tree)
    if name not in tree.children:
        raise InputError(f"this needs the posterior's group {name!r}, which has been removed")
    return tree.children[name].to_dataset()


def start_of(tree: xr.DataTree) -> HASMM:
    """The model that gave the structure and the starting values."""
    check_posterior(tree)
    return HASMM.from_dict(json.loads(tree.attrs["start"]))


def grouping_of(tree: xr.DataTree) -> Grouping:
    check_posterior(tree)
    if "groups" not in tree.attrs:
        return Grouping()
    levels = part_of(tree, "parameters")["group"].values.tolist()
    return Grouping(tree.attrs["groups"], tuple(levels), tree.attrs.get("pooling"))


def posterior_models(
    tree: Any, draws: int | None = None, *, group: str | None = None
) -> list[HASMM]:
    """The HASMM of every draw, chain after chain.

    Parameters
    ----------
    tree : xarray.DataTree
        A posterior.
    draws : int, optional
        Take at most this many draws, evenly spaced.
    group : str, optional
        The group whose models to return, if there are groups. With those of `build_model` it may
        also be "new", for which shifts are drawn, or "typical", whose shifts are zero.

    Raises
    ------
    InputError
        If `group` is not one of its groups.
    """
    tree = as_posterior(tree, densities=False)
    grouping = grouping_of(tree)
    if not (grouping.pooling and group in (NEW, TYPICAL)):
        group = grouping.levels[grouping.position(group)]
    return models_of_group(tree, draws, label(group), typical=group == TYPICAL)


def models_of_group(
    tree: xr.DataTree, draws: int | None, group: str, typical: bool = False
) -> list[HASMM]:
    """The models of any group. The shifts of an unseen group are seeded by its label."""
    grouping, template = grouping_of(tree), start_of(tree)
    position = grouping.levels.index(group) if group in grouping.levels else 0
    parameters = part_of(tree, "parameters").isel(group=position, missing_dims="ignore")
    fields = {str(name): np.concatenate(list(field.values)) for name, field in parameters.items()}
    if grouping.pooling and group not in grouping.levels:
        rng = None if typical else np.random.default_rng([*hashlib.sha256(group.encode()).digest()])
        pooling = Pooling.from_json(template, grouping.pooling)
        fields = pooling.of_another_group(fields, part_of(tree, "posterior"), rng)
    total = len(fields["rate"])
    chosen = evenly(total, total if draws is None else check_count("draws", draws))
    return [template.replace(**{name: v[k] for name, v in fields.items()}) for k in chosen]
