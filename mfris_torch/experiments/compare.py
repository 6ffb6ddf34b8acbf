"""Several methods on the same channels."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from mfris_torch.ao_settings import AOSettings
from mfris_torch.api.inputs import ObjectiveLike, sized_scenario, with_objective
from mfris_torch.api.solving import prepare, solve, warn_if_unused
from mfris_torch.errors import InputError, require_count
from mfris_torch.experiments.channel_source import check_same_channels
from mfris_torch.experiments.comparison import Comparison as Comparison
from mfris_torch.experiments.curves import Lines, as_curves
from mfris_torch.experiments.entrants import resolve, run_function
from mfris_torch.experiments.scoring import mean_or_none, score
from mfris_torch.experiments.statistics import gain_share, interval
from mfris_torch.experiments.timing import seconds_each, timed_solve
from mfris_torch.files.atomic import PathLike, check_output
from mfris_torch.files.results import load_solution
from mfris_torch.files.scenarios import ScenarioLike
from mfris_torch.methods.registry import REGISTRY, methods_for
from mfris_torch.network.predictor import Predictor
from mfris_torch.options import NON_ROBUST
from mfris_torch.physics.channels import Channels, ChannelsLike, as_channels
from mfris_torch.runs.store import describe_differences, locked
from mfris_torch.runs.threads import default_threads
from mfris_torch.scenario import Scenario
from mfris_torch.solution import Solution


def compare(
    channels: ChannelsLike,
    scenario: ScenarioLike = "paper",
    methods: Lines | None = None,
    *,
    objective: ObjectiveLike = None,
    stored: Sequence[Solution | PathLike] = (),
    out: PathLike | None = None,
    samples: int = 100,
    seed: int = 0,
    workers: int | None = None,
    device: str | None = None,
    effort: float = 1.0,
    checkpoint: PathLike | Predictor | None = None,
    ao: AOSettings | None = None,
    compile: bool = False,
    progress: bool = False,
) -> Comparison:
    """Run methods on the same channels and the same cores, and score them all anew.

    Args:
        channels, scenario, objective, seed, device, effort, checkpoint, ao, compile, progress: as
            for `solve`.
        methods: a list, or a dict that names each; by default all that apply. Besides `METHODS`:
            `ao:paper`; `non-robust` or `non-robust:METHOD`, which takes the estimate as exact; and
            any function or `nn.Module` of the channels, or of the channels and the scenario. That
            returns a design (F, v, alpha), which is checked and scored as it stands, or modes or
            their logits (B, M), which `learned` refines. A `Curve` runs any of these in a changed
            scenario, such as on another surface, and is scored there.
        stored: result or label files for these channels, used instead of running their method.
        out: a folder for `Comparison.save`.
        samples: errors drawn for each realization when the channels are uncertain.
        workers: the cores for every method; all by default.
    """
    channels = as_channels(channels).map(lambda x: x.detach())
    scenario = sized_scenario(with_objective(scenario, objective), channels)
    if methods is None:
        methods = [name for name in methods_for(scenario) if REGISTRY[name].compared]
        methods += [NON_ROBUST] * scenario.uncertain
    cores = default_threads() if workers is None else workers
    require_count("workers", cores)
    require_count("samples", samples)
    if out is not None:
        check_output(out)
    reused = {x.method: x for x in (_reuse(item, channels, scenario) for item in stored)}
    curves = {curve.label: curve for curve in as_curves(methods)}
    names = list(curves | reused)
    if "no surface" in names:
        raise InputError("two methods are called 'no surface'; give yours another label")
    scenarios = dict.fromkeys(names, scenario)
    for name, curve in curves.items():
        check_same_channels(changed := curve.scenario(scenario), scenario, "use sweep")
        scenarios[name] = sized_scenario(changed, channels)
    if not names:
        raise InputError("there is no method to compare")
    options: dict[str, Any] = {
        "effort": effort,
        "checkpoint": checkpoint,
        "ao": ao,
        "compile": compile,
    }
    plans = {
        name: resolve(curve.method, scenarios[name], curve.options(options))
        for name, curve in curves.items()
        if isinstance(curve.method, str) and name not in reused
    }
    if not reused:
        warn_if_unused((method for method, *_ in plans.values()), options)
    # Whatever is wrong with the input shows before any method has run.
    for method, assumed, own in [("search", scenario, {}), *plans.values()]:
        prepare(channels, assumed, method, seed=seed, **own)

    def solution_of(name: str) -> Solution:
        common: dict[str, Any] = {"seed": seed, "device": device, "progress": progress}
        if name in reused:
            return reused[name]
        if callable(function := curves[name].method):
            own = resolve("learned", scenario, curves[name].options(options))[2]
            return run_function(name, function, channels, scenarios[name], cores, **common | own)
        method, assumed, own = plans[name]
        return timed_solve(channels, assumed, method, cores, **common | own)

    with nullcontext() if out is None else locked(out):
        solutions = {name: solution_of(name) for name in names}
        scores = {
            name: score(channels, x, scenarios[name], samples, seed)
            for name, x in solutions.items()
        }
        bare = solve(channels, scenario.replace(surface="none"), "search", device=device)
        rates = {name: values["objective"] for name, values in scores.items()}
        rates["no surface"] = bare.objective.double().nan_to_num(0.0).numpy(force=True)
        feasible = [np.where(x["feasible"], x["objective"], -np.inf) for x in scores.values()]
        best = np.max([rates["no surface"], *feasible], 0)
        rows = [
            {"method": name} | _row(name, solutions, scores[name], rates, best, name in reused)
            for name in names
        ]
        comparison = Comparison(scenario, rows, solutions, rates, best)
        if out is not None:
            comparison.save(out)
    return comparison


def _row(
    name: str,
    solutions: dict[str, Solution],
    scores: dict[str, np.ndarray],
    rates: dict[str, np.ndarray],
    best: np.ndarray,
    stored: bool,
) -> dict[str, Any]:
    solution, ao, floor = solutions[name], solutions.get("ao"), rates["no surface"]
    agreement = overlap = None
    if ao is not None:
        own, theirs = solution.alpha.cpu() > 0, ao.alpha.cpu() > 0
        agreement = float((own == theirs).double().mean())
        overlap = float(((own & theirs).sum(1) / (own | theirs).sum(1)).nan_to_num(1.0).mean())
    return {
        "realizations": len(solution),
        **interval("rate", rates[name]),
        **interval("minus_ao", None if ao is None else rates[name] - rates["ao"]),
        "gain_over_no_surface": float((rates[name] - floor).mean()),
        "gain_share": gain_share(rates[name], floor, best),
        "feasible_share": float(scores["feasible"].mean()),
        "surface_off_share": float(scores["surface_off"].mean()),
        "mode_agreement": agreement,
        "active_overlap": overlap,
        "nominal_rate": float(scores["sum_rate"].mean()),
        **{key: mean_or_none(scores, key) for key in ("certified_rate", "sampled_rate", "outage")},
        "seconds_per_realization": seconds_each(solution),
        "cores": solution.cores,
        "stored": stored,
        **{key: mean_or_none(scores, key) for key in ("least_rate", "delivered_rate")},
        "floor_met_share": mean_or_none(scores, "floor_met"),
        **{x: mean_or_none(scores, x) for x in ("expected_rate", "users_served", "transmit_power")},
    }


def _reuse(source: Solution | PathLike, channels: Channels, scenario: Scenario) -> Solution:
    """The stored rows for these channels, if they were made for the same problem."""
    solution = source if isinstance(source, Solution) else load_solution(source)
    name = "a stored solution" if isinstance(source, Solution) else str(source)
    if len(solution) < len(channels):
        raise InputError(
            f"{name}: holds {len(solution)} realizations, not the {len(channels)} to compare; "
            f"use --limit {len(solution)}"
        )
    solution = solution.take(slice(len(channels)))
    if len(differing := np.flatnonzero(solution.fingerprints != channels.fingerprints())):
        raise InputError(f"{name}: realization {differing[0]} was solved for other channels")
    if differences := describe_differences(solution.scenario.problem(), scenario.problem()):
        raise InputError(f"{name}: solved for another scenario: {'; '.join(differences)}")
    return solution
