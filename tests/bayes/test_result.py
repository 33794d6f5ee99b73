import arviz as az
import h5py
import numpy as np
import pytest
import xarray as xr

import hasmm_ppl as hp
from hasmm_ppl import bayes
from hasmm_ppl.bayes import versions
from hasmm_ppl.bayes.diagnosing import diagnose
from hasmm_ppl.bayes.reporting import findings
from hasmm_ppl.bayes.result import observed_data, same_cohort
from tests.bayes.test_building import at_start
from tests.examples import ROOT, one_episode


def reported(tree):
    """The report, without the padding of its columns and its line breaks."""
    return " ".join(bayes.report(tree).split())


def test_a_result_survives_netcdf_and_arviz_reads_it(tree, tmp_path):
    bayes.save_posterior(tree, tmp_path / "posterior.nc")
    loaded = bayes.load_posterior(tmp_path / "posterior.nc")
    xr.testing.assert_identical(loaded, tree)
    assert bayes.report(loaded) == bayes.report(tree)
    for read in (bayes.for_arviz(loaded), az.from_netcdf(tmp_path / "posterior.nc")):
        assert list(az.summary(read, kind="stats").index) == ["pace", "level"]
        assert az.rhat(read)["pace"] == tree["diagnostics"]["r_hat"].sel(quantity="pace")


def test_the_kept_file_opens():
    tree = bayes.load_posterior(ROOT / "tests" / "formats" / "posterior-v1.nc")
    assert "Largest R-hat" in bayes.report(tree)
    model = bayes.posterior_models(tree, 2, group="x")[0]
    assert model.parameters.rate[1] == tree["parameters"]["rate"][0, 0, 0, 1]


def test_an_old_posterior_claims_nothing_of_draws_that_nuts_did_not_make(tree):
    old = tree.copy(deep=True)
    old.attrs["version"] = 1
    assert "ok Divergences 0 0" in reported(old)
    old["sample_stats"]["tree_depth"].values[:, 10:] = 0
    report = reported(old)
    assert "CHECK Draws made by NUTS 20 400" in report
    assert "Divergences" not in report and "Smallest BFMI" not in report


@pytest.mark.slow
def test_other_files_are_refused(tree, tmp_path):
    newer = tree.copy()
    newer.attrs = tree.attrs | {"version": 99}
    newer.to_netcdf(tmp_path / "newer.nc", engine="h5netcdf")
    (tmp_path / "text.nc").write_text("not netCDF")
    for name, message in {"newer.nc": "version 99", "text.nc": "cannot read", "no": "read"}.items():
        with pytest.raises(hp.InputError, match=message):
            bayes.load_posterior(tmp_path / name)


def test_a_damaged_file_and_a_dropped_group_are_named(tree, tmp_path):
    kept = (ROOT / "tests" / "formats" / "posterior-v1.nc").read_bytes()
    header, links = 32_049, 106_830
    # Before version 2, HDF5 itself aborts on a hole in the links of a group.
    for start in (header, links) if h5py.version.hdf5_version_tuple >= (2,) else (header,):
        (tmp_path / "holed.nc").write_bytes(kept[:start] + bytes(512) + kept[start + 512 :])
        with pytest.raises(hp.InputError, match="cannot read .*holed.nc"):
            bayes.load_posterior(tmp_path / "holed.nc")
    uses = {
        "parameters": bayes.posterior_models,
        "sample_stats": bayes.report,
        "posterior": bayes.report,
        "observed_data": lambda slim: bayes.compare({"slim": slim, "whole": tree}),
    }
    for name, use in uses.items():
        with pytest.raises(hp.InputError, match=f"group '{name}'"):
            use(tree.drop_nodes(name))


def test_streams_are_stored_as_the_model_spells_them(sampler, cohort):
    tree = sampler.sample(cohort.replace(streams=["Y 1"]), route="laplace", draws=1, workers=1)
    np.testing.assert_array_equal(tree["observed_data"]["value"].sel(stream=["y1"]), cohort.values)


def rediagnosed(tree, model, **groups):
    """The diagnostics' complaints about a result in which some variables are replaced."""
    tree = tree.copy()
    for group, variables in groups.items():
        tree[group] = tree[group].to_dataset().assign(variables)
    density, _ = at_start(model)
    x = np.stack([tree["posterior"][name] for name in ("pace", "level")], axis=2)
    tree["diagnostics"] = diagnose(tree, density, x)
    return " ".join(" ".join(finding[1:-1]) for finding in findings(tree) if not finding.passed)


@pytest.mark.slow
def test_each_planted_fault_is_reported(tree, two_unknowns, monkeypatch):
    rng, dims = np.random.default_rng(0), ("chain", "draw")
    ideal = {name: (dims, rng.normal(0, 0.2, (2, 200))) for name in ("pace", "level")}
    monkeypatch.setattr("hasmm_ppl.bayes.reporting.MIN_ESS", 200)
    assert rediagnosed(tree, two_unknowns, posterior=ideal) == ""
    complaints = rediagnosed(
        tree,
        two_unknowns,
        posterior=ideal | {"level": (dims, ideal["level"][1] + [[0], [1]])},
        sample_stats={
            "diverging": (dims, np.arange(400).reshape(2, 200) < 3),
            "reached_max_treedepth": (dims, np.arange(400).reshape(2, 200) < 2),
            "energy": (dims, rng.normal(size=(2, 200)).cumsum(axis=1)),
        },
        log_likelihood={"episodes": 30 * tree["log_likelihood"]["episodes"]},
    )
    for expected in ("R-hat", "level", "bulk", "tail", "Divergences 3", "BFMI", "Pareto k"):
        assert expected in complaints
    assert "maximum tree depth 2" in complaints


@pytest.mark.slow
def test_a_mesh_that_no_longer_holds_is_reported(tree, two_unknowns):
    far = {"pace": tree["posterior"]["pace"] * 10 + 2}
    assert "mesh error" in rediagnosed(tree, two_unknowns, posterior=far)


def test_a_likelihood_without_mesh_error_is_not_said_to_be_off(tree):
    exact = tree.copy(deep=True)
    exact["diagnostics"]["mesh_error"] = 0 * tree["diagnostics"]["mesh_error"]
    assert "in an episode" in bayes.report(tree)
    assert "ok SD of the mesh error 0 <= 0.1 no mesh error" in reported(exact)


def test_an_influential_episode_is_said_to_affect_loo_alone(tree):
    influential = tree.copy(deep=True)
    influential["diagnostics"]["pareto_k"].values[0] = 2
    assert "comparison of models by LOO, and not the accuracy of the draws" in reported(influential)


def test_pareto_k_is_that_of_the_weights():
    exponential = np.random.default_rng(0).exponential(size=20_000)
    assert versions.smoothed(0.9 * exponential)[1] == pytest.approx(0.9, abs=0.2)
    assert versions.smoothed(-0.9 * exponential)[1] < 0


@pytest.mark.parametrize(("draws", "limit"), [(50, 0.5), (200, 1 - 1 / np.log10(400))])
def test_the_limit_of_pareto_k_falls_with_the_number_of_draws(tree, draws, limit):
    """Vehtari et al. (2024): min(1 - 1 / log10(draws), 0.7), over all chains."""
    few = tree.isel(draw=slice(draws)).copy(deep=True)
    few["diagnostics"]["pareto_k"].values[:] = limit + np.linspace(-0.05, 0.02, 8) + 1e-3
    assert "CHECK Largest Pareto k" in reported(few)
    assert "3 of the episodes: 5, 6, 7." in reported(few)
    assert bayes.compare({"one": few, "another": few}).unreliable.tolist() == [3, 3]


@pytest.mark.parametrize(
    "change",
    [{"known_states": {0: {"settled"}}}, {"entry_time": [0.5]}, {"ended_after": [2.0]}],
)
def test_cohorts_differ_in_all_that_the_likelihood_is_of(change):
    model = hp.checks.example_model()
    cohort = one_episode(model, [1.0], [[0.0, 0.0]], 3.0, model.adverse)
    one, other = (observed_data(each, model) for each in (cohort, cohort.replace(**change)))
    assert same_cohort(one, observed_data(cohort, model))
    assert not same_cohort(one, other)
    assert same_cohort(one, one.drop_attrs()), "an earlier release's posterior has no digest"


def test_compare_ranks_by_loo_and_refuses_different_cohorts(tree):
    worse, loss = tree.copy(deep=True), np.arange(8.0)
    worse["diagnostics"]["elpd_loo"] = tree["diagnostics"]["elpd_loo"] - loss
    table = bayes.compare({"worse": worse, "better": tree})
    assert list(table.index) == ["better", "worse"]
    np.testing.assert_allclose(table["difference"], [0, 28])
    np.testing.assert_allclose(table["difference_se"], [0, np.sqrt(8) * loss.std(ddof=1)])
    worse["observed_data"].attrs["digest"] = tree["observed_data"].digest[::-1]
    with pytest.raises(hp.InputError, match="same cohort"):
        bayes.compare({"worse": worse, "better": tree})
    worse["observed_data"].attrs = tree["observed_data"].attrs
    worse["observed_data"]["value"] = tree["observed_data"]["value"] + 1
    with pytest.raises(hp.InputError, match="same cohort"):
        bayes.compare({"worse": worse, "better": tree})
