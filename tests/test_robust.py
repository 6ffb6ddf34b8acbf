from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import BLOCKED, PAPER, QUICK_AO, TINY, assert_sound, draw, no_surface, random_design

import mfris_torch as mfris
from mfris_torch.physics.rates import combined_channel
from mfris_torch.physics.uncertainty import Radii
from mfris_torch.solvers.ao.instance import Instance
from mfris_torch.solvers.ao.robust import cone_form, lmi_form
from mfris_torch.solvers.ao.robust.setting import Setting
from mfris_torch.solvers.problem import Problem

MODELS = ["per-element", "paper"]


@pytest.mark.parametrize("model", MODELS)
def test_the_certificate_is_nominal_without_errors(model):
    channels = draw(PAPER)
    design = random_design(channels, PAPER)
    for kappa2, tolerance in ((0, 1e-12), (1e-18, 1e-5)):
        bound = mfris.certify(channels, *design, PAPER.replace(uncertainty=model, kappa2=kappa2))
        margin = mfris.energy_balance(channels, *design, PAPER).margin
        rates = mfris.user_rates(channels, *design[:2], PAPER)
        torch.testing.assert_close(bound.rates, rates, rtol=tolerance, atol=0)
        torch.testing.assert_close(bound.energy.margin, margin, rtol=tolerance, atol=0)


@pytest.mark.parametrize("on_edge", [False, True])
def test_samples_fill_the_sets(on_edge):
    estimate, generator = draw(TINY, 200), torch.Generator().manual_seed(0)
    axes = {"per-element": [(2,), (2,), (3,)], "paper": [(2,), (1, 2), (2,)]}
    for model in MODELS:
        scenario = TINY.replace(uncertainty=model, kappa2=0.01, kappa2_bs_surface=0.04)
        true = mfris.sample_channels(estimate, scenario, on_edge=on_edge, generator=generator)
        for name, kappa, dims in zip("hHg", (0.1, 0.2, 0.1), axes[model], strict=True):
            center, drawn = (getattr(x, name)[..., None] for x in (estimate, true))
            size = (drawn - center).norm(dim=dims) / center.norm(dim=dims) / kappa
            assert size.max() < 1 + 1e-9
            volume = size ** (2 * center.numel() / size.numel())
            assert float(volume.mean()) == pytest.approx(1 if on_edge else 0.5, abs=0.06)


def assert_unbroken(channels, design, scenario, samples, steps):
    bound = mfris.certify(channels, *design, scenario)
    many = (channels.repeat(samples), *(x.repeat_interleave(samples, 0) for x in design), scenario)
    found = [mfris.worst_found(channels, *design, scenario, steps=steps, restarts=2)]
    for on_edge in (False, True):
        outcomes = mfris.sampled_outcomes(*many, samples=1, on_edge=on_edge)
        found.append(
            [x.view(len(channels), -1).amin(1) for x in (outcomes.sum_rate, outcomes.margin)]
        )
    for rate, margin in found:
        assert (rate >= bound.sum_rate - 1e-9).all()
        assert (margin >= bound.energy.margin - 1e-12).all()
    return bound, found[0]


@pytest.mark.long
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("kappa2", [1e-5, 1e-3, 0.1])
def test_nothing_breaks_the_certificate_of_an_optimised_design(model, kappa2):
    scenario = BLOCKED.replace(uncertainty=model, kappa2=kappa2)
    channels = draw(scenario, 2)
    solution = mfris.solve(channels, scenario, "learned-fast")
    bound, (rate, margin) = assert_unbroken(
        channels, (solution.F, solution.v, solution.alpha), scenario, 2000, 60
    )
    torch.testing.assert_close(solution.worst_case_sum_rate, bound.sum_rate)
    assert (margin[solution.alpha.any(1)] >= 0).all()
    if model == "per-element":
        assert (bound.sum_rate > 0.7 * rate).all()


@given(
    st.fixed_dictionaries(
        {
            "uncertainty": st.sampled_from(MODELS),
            "users": st.integers(1, 3),
            "antennas": st.integers(1, 3),
            "elements": st.integers(1, 6),
            "power_dbm": st.floats(20, 60),
            "surface_noise_dbm": st.sampled_from([-70, -10]),
        }
        | dict.fromkeys(
            ("kappa2_direct", "kappa2_bs_surface", "kappa2_surface_user"),
            st.sampled_from([0, 1e-4, 0.02, 0.5]),
        )
    ),
    st.integers(0, 999),
)
def test_nothing_breaks_the_certificate_of_any_design(changes, seed):
    scenario = BLOCKED.replace(**changes)
    channels = draw(scenario, 4, seed)
    assert_unbroken(channels, random_design(channels, scenario, seed), scenario, 100, 20)


def test_the_papers_bound_holds_for_the_whole_ball_of_the_cascade():
    scenario = TINY.replace(uncertainty="paper", kappa2=1e-4, users=1)
    channels = draw(scenario)
    F, v, alpha = random_design(channels, scenario)
    radii, nominal = Radii.of(channels, scenario), (combined_channel(channels, v) @ F).flatten()
    # The worst errors of h and of G are rank one and oppose the signal.
    loss = (radii.h[:, 0] + radii.cascade[:, 0] * v.norm(dim=1)) * F.norm(dim=(1, 2))
    worst = torch.log2(1 + (nominal.abs() - loss).clamp_min(0) ** 2 / scenario.noise)
    torch.testing.assert_close(
        mfris.certify(channels, F, v, alpha, scenario).sum_rate, worst, rtol=1e-4, atol=0
    )


@pytest.mark.long
@pytest.mark.parametrize("method", ["learned", "learned-fast", "search", "ao", "strongest"])
def test_robust_methods_gain_and_never_run_out_of_energy(method):
    scenario = BLOCKED.replace(kappa2=1e-3)
    channels = draw(scenario, 1)
    solution = mfris.solve(
        channels, scenario, method, **{"ao": QUICK_AO} if method == "ao" else {"effort": 0.3}
    )
    assert_sound(channels, solution)
    assert no_surface(channels, scenario) + 1 < solution.worst_case_sum_rate < solution.sum_rate
    design = (solution.F, solution.v, solution.alpha)
    assert not mfris.sampled_outcomes(channels, *design, scenario, on_edge=True).outage.any()


@pytest.mark.long
@pytest.mark.parametrize("kappa2", [1e-3, 0.1])
def test_robust_learned_fast_is_near_search(kappa2):
    scenario = BLOCKED.replace(kappa2=kappa2)
    channels = draw(scenario, 12)
    floor = no_surface(channels, scenario)
    fast, best = (
        mfris.solve(channels, scenario, x).objective - floor for x in ("learned-fast", "search")
    )
    assert fast.mean() >= 0.9 * best.mean()


@pytest.mark.long
def test_the_robust_ao_keeps_its_users():
    scenario = BLOCKED.replace(kappa2=1e-3, elements=32, power_dbm=42)
    channels = draw(scenario, 1)
    settings = mfris.AOSettings(starts=2, mode_passes=1, trial_rounds=4, final_rounds=6)
    ao, best = (
        mfris.solve(channels, scenario, "ao", ao=settings),
        mfris.solve(channels, scenario, "learned-fast"),
    )
    floor = no_surface(channels, scenario)
    assert (ao.rates > 1).sum() == (best.rates > 1).sum() > 1
    assert ao.objective - floor > 0.6 * (best.objective - floor)


def test_the_papers_model_turns_the_surface_off_and_says_so():
    scenario = BLOCKED.replace(kappa2=0.1, uncertainty="paper")
    solution = mfris.solve(draw(scenario), scenario, "learned-fast")
    assert all(status.startswith("surface-off") for status in solution.status)


@pytest.mark.parametrize("model", MODELS)
def test_both_forms_bound_a_design_as_the_certificate_does(model):
    scenario = TINY.replace(uncertainty=model, kappa2=1e-5, surface_noise_dbm=-30)
    channels = draw(scenario, 1)
    solution, instance = (
        mfris.solve(channels, scenario, "strongest"),
        Instance(Problem.of(channels, scenario)),
    )
    design = instance.score(
        solution.F[0].numpy(), solution.v[0].numpy(), solution.alpha[0].double().numpy()
    )
    setting, values = Setting(instance, design, np.flatnonzero(design.alpha)), []
    for form in (cone_form, lmi_form):
        F = cp.Variable(setting.F.shape, complex=True)
        bounds, (harvest, conditions) = (
            form.bounds(setting, F, cp.Constant(setting.v)),
            form.harvest(setting, F),
        )
        terms = [*bounds.inverse_signals, *bounds.noises, bounds.draw, -harvest]
        cp.Problem(
            cp.Minimize(sum(terms)), [*bounds.constraints, *conditions, F == setting.F]
        ).solve("CLARABEL")
        values.append([float(term.value) for term in terms])
    users = len(setting.users)
    assert values[0][: 2 * users] == pytest.approx(
        [1] * users + list(1 - 1 / setting.noise), abs=1e-4
    )
    assert values[1] == pytest.approx(values[0], rel=0.01, abs=0.03)


@pytest.mark.long
def test_the_lmi_form_and_the_cone_form_agree_at_eight_elements():
    scenario = TINY.replace(uncertainty="paper", kappa2=1e-4)
    channels = draw(scenario, 1)
    settings = replace(QUICK_AO, trial_rounds=1, final_rounds=2, penalty_start=0.1)
    cone, lmi = (
        mfris.solve(channels, scenario, "ao", ao=replace(settings, robust_form=form))
        for form in ("cone", "lmi")
    )
    assert_sound(channels, lmi)
    assert lmi.history[0]["penalty"]
    assert lmi.objective > no_surface(channels, scenario) + 0.2
    assert float(lmi.objective) == pytest.approx(float(cone.objective), rel=0.02)


def test_the_lmi_form_refuses_large_sizes_and_names_the_alternative():
    scenario = PAPER.replace(kappa2=0.1)
    with pytest.raises(mfris.InputError, match=r"order 485.*'cone'"):
        mfris.solve(draw(scenario, 1), scenario, "ao", ao=mfris.AOSettings(robust_form="lmi"))
