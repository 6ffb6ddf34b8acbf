"""The commands. Each returns its report twice: for `--json`, and as text."""

from argparse import Namespace
from collections import Counter
from functools import reduce
from pathlib import Path
from typing import Any

import mfris_torch as mfris
from mfris_torch.cli.inputs import (
    channels_of,
    naming_options,
    reading_options,
    scenario_of,
    solver_options,
    sweep_values,
    warn_of_unused_keys,
)
from mfris_torch.cli.objectives import objective_of
from mfris_torch.errors import InputError, require_count
from mfris_torch.experiments.text import table
from mfris_torch.files.atomic import check_output
from mfris_torch.files.scenarios import load_scenario, parse_settings
from mfris_torch.methods.registry import check_method
from mfris_torch.options import BENCH_PARTS, FIGURES
from mfris_torch.runs.threads import default_threads, limited_threads
from mfris_torch.scenario import ONE_SIDED, PROPAGATION, SIZES, scenario_key

Report = tuple[dict[str, Any], str]


def solve(arguments: Namespace) -> Report:
    import torch

    from mfris_torch.files.results import RESULT_SUFFIXES

    scenario, options = scenario_of(arguments), solver_options(arguments)
    record = check_method(arguments.method, scenario)
    check_output(arguments.out, RESULT_SUFFIXES, [*arguments.channels, arguments.modes])
    cores = default_threads() if arguments.workers is None else arguments.workers
    require_count("workers", cores)
    options |= {"workers": 1 if record.batched else cores, "dtype": torch.complex128}
    with limited_threads(1):
        channels = channels_of(arguments, scenario)
    if arguments.warm_start:
        options["warm_start"] = mfris.load_solution(arguments.warm_start)[: len(channels)]
    if arguments.modes:
        options["modes"] = mfris.load_modes(arguments.modes, len(channels), channels.H.shape[1])
    with limited_threads(cores):
        solution = mfris.solve(
            channels, scenario, arguments.method, chunk_size=arguments.chunk_size, **options
        )
    mfris.save_solution(solution, arguments.out)
    return _summary(solution, arguments)


def evaluate(arguments: Namespace) -> Report:
    from mfris_torch.files.results import RESULT_SUFFIXES, save_columns

    if arguments.out:
        check_output(arguments.out, RESULT_SUFFIXES, [arguments.solution, *arguments.channels])
    if others := set(parse_settings(arguments.set)) - set(SIZES):
        raise InputError(f"{min(others)} cannot be set: a design is scored in its own scenario")
    solution = mfris.load_solution(arguments.solution)[: arguments.limit]
    options = reading_options(arguments)
    options["sizes"] = {key: getattr(solution.scenario, key) for key in SIZES} | options["sizes"]
    channels = mfris.load_channels(arguments.channels, **options)
    found = mfris.evaluate(
        solution, channels, objective=arguments.objective and objective_of(arguments.objective)
    )
    if arguments.out:
        save_columns(vars(found), arguments.out)
    means = {"sum_rate": found.sum_rate, "delivered_rate": found.delivered}
    means |= {"objective": found.objective} if solution.objective_value is not None else {}
    means |= {"outage": found.outage, "feasible_share": found.feasible}
    report = {"realizations": len(found), "designed_rate": float(solution.sum_rate.mean())}
    report |= {name: float(x.double().mean()) for name, x in means.items()}
    return report, table([report])


def inspect(arguments: Namespace) -> Report:
    found = mfris.inspect_files(arguments.channels, **naming_options(arguments))
    rows = [row | {"shape": str(tuple(row["shape"]))} for row in found.arrays]
    headings = {"name": "array", "shape": "shape", "kind": "kind", "mean_gain_db": "mean gain (dB)"}
    lines = [table(rows, headings) if rows else "No arrays.", ""]
    for reading in found.readings:
        lines += [
            ", ".join(f"{axis}={reading[axis]}" for axis in "BNKM"),
            f"  {reading['command']}",
        ]
    lines += [f"... and {found.left_out} more; --name and --set users=K narrow them."] * bool(
        found.left_out
    )
    lines.append(
        "\nShapes do not show whether an array needs --conjugated, or --gain-db for its path loss."
        if found.readings
        else f"{found.cause}."
    )
    return vars(found), "\n".join(lines)


def generate(arguments: Namespace) -> Report:
    import torch

    from mfris_torch.files.channels import CHANNEL_SUFFIXES

    scenario = scenario_of(arguments)
    check_output(arguments.out, CHANNEL_SUFFIXES)
    dtype = getattr(torch, arguments.dtype)
    channels = mfris.generate_channels(scenario, arguments.count, arguments.seed, dtype=dtype)
    mfris.save_channels(channels, arguments.out)
    report = {"out": arguments.out, "realizations": len(channels), **channels.sizes}
    return report, table([report])


def label(arguments: Namespace) -> Report:
    from mfris_torch.physics.generation import TRAINING

    scenario, options = scenario_of(arguments), solver_options(arguments)
    check_output(arguments.out, (".npz",), arguments.channels)
    channels = channels_of(arguments, scenario, TRAINING)
    solution = mfris.label(channels, scenario, arguments.out, method=arguments.method, **options)
    return _summary(solution, arguments)


def train(arguments: Namespace) -> Report:
    from mfris_torch.files.channels import load_channel_sets

    if arguments.recipe is None and not arguments.channels:
        raise InputError("give a recipe, or --channels to fine-tune on")
    sets = (
        load_channel_sets(arguments.channels, **reading_options(arguments))
        if arguments.channels
        else None
    )
    if sets and (arguments.scenario or arguments.set or not arguments.recipe):
        warn_of_unused_keys(arguments, scenario_of(arguments), sets[0].origin)
    path = mfris.train(
        arguments.recipe,
        arguments.out,
        channels=sets,
        scenario=scenario_of(arguments) if arguments.scenario or arguments.set else None,
        objective=arguments.objective and objective_of(arguments.objective),
        progress=not arguments.quiet,
        **{
            x: getattr(arguments, x)
            for x in ("checkpoint", "steps", "seed", "compile", "accelerator", "devices")
        },
    )
    facts = mfris.load_predictor(path).description
    report = {"checkpoint": str(path)} | {
        key: facts.get(key)
        for key in (
            "steps",
            "start_sum_rate",
            "validation_sum_rate",
            "start_modes_rate",
            "validation_modes_rate",
        )
    }
    headings = {"checkpoint": "checkpoint", "steps": "from step"}
    headings |= {
        "start_sum_rate": "validation rate before",
        "validation_sum_rate": "validation rate",
        "start_modes_rate": "modes alone before",
        "validation_modes_rate": "modes alone",
    }
    lines = [table([report], headings), *(f"Read {_sizes(len(x), **x.sizes)}" for x in sets or ())]
    if not facts["steps"]:
        lines.append("No step validated better than the start, so its weights were kept.")
    return report | {
        "channels": [{"realizations": len(x), **x.sizes} for x in sets or ()]
    }, "\n".join(lines)


def compare(arguments: Namespace) -> Report:
    from mfris_torch.experiments.curves import curves_for

    scenario, options = scenario_of(arguments), solver_options(arguments)
    channels = channels_of(arguments, scenario)
    for name in (*mfris.METHODS, "non-robust"):
        check_output(Path(arguments.out) / f"{name}.npz", (".npz",), arguments.channels)
    comparison = mfris.compare(
        channels,
        scenario,
        curves_for(arguments.methods, arguments.surfaces, scenario)
        if arguments.surfaces
        else arguments.methods or None,
        stored=arguments.stored,
        out=arguments.out,
        samples=arguments.samples,
        **options,
    )
    report = comparison.report() | {"realizations": len(channels), **channels.sizes}
    return report, (
        f"{comparison.table()}\n\n{_sizes(len(channels), **channels.sizes)}. Rates in bit/s/Hz "
        f"with 95% intervals; {report['no_surface_rate']:.2f} without a surface.\n"
        f"Gain share is against the best of these methods. Tables and plots: {arguments.out}"
    )


def sweep(arguments: Namespace) -> Report:
    from mfris_torch.experiments.curves import curves_for

    scenario, options = scenario_of(arguments), solver_options(arguments)
    key, stem = scenario_key(arguments.key), _stem(arguments.out)
    methods = arguments.methods or ["search"] * (key == "surface")
    curves = curves_for(methods, arguments.surfaces, scenario, options.pop("effort"))
    values = sweep_values(key, arguments.values)
    if arguments.channels:
        check_output(f"{stem}.csv", (".csv",), arguments.channels)
        options["channels"] = fixed = mfris.load_channels(
            arguments.channels, **reading_options(arguments)
        )
        warn_of_unused_keys(arguments, scenario, fixed.origin)
    result = mfris.sweep(scenario, key, values, curves, out=stem, count=arguments.count, **options)
    text = f"{result.table()}\n\nWrote {stem}.csv, .png and .pdf"
    return {"key": key, "rows": result.rows}, text


def plot(arguments: Namespace) -> Report:
    from mfris_torch.experiments.plotting import save_figure

    stem = _stem(arguments.out)
    check_output(f"{stem}.pdf", (".pdf",))
    joined = reduce(mfris.Sweep.join, map(mfris.load_sweep, arguments.tables))
    save_figure(joined.figure(x_label=arguments.x_label), stem)
    return vars(joined), f"{joined.table()}\n\nWrote {stem}.png and .pdf"


def analyze(arguments: Namespace) -> Report:
    from mfris_torch.analysis.single_user import EXAMPLE

    scenario = load_scenario(arguments.scenario or EXAMPLE, **parse_settings(arguments.set))
    if not all(abs(gain) <= 300 for gain in (arguments.h2_db, arguments.g2_db)):
        raise InputError("--h2-db and --g2-db must be numbers from -300 to 300")
    harvested = None if arguments.harvested_mw is None else 1e-3 * arguments.harvested_mw
    h2, g2 = 10 ** (arguments.h2_db / 10), 10 ** (arguments.g2_db / 10)
    link = mfris.SingleUser(scenario, h2, g2, harvested=harvested)
    rows = [
        {"active": count} | {name: x.item() for name, x in vars(mfris.analyze(link, count)).items()}
        for count in arguments.active
    ]
    return {"results": rows}, "\n\n".join(map(_describe_analysis, rows))


def figures(arguments: Namespace) -> Report:
    from mfris_torch.experiments.figures.study import draw_figures

    changes = parse_settings(arguments.set)
    paths = draw_figures(
        {Path(x).stem: load_scenario(x, **changes) for x in arguments.scenario or ONE_SIDED},
        arguments.out,
        only=arguments.only or FIGURES,
        quick=arguments.quick,
        count=arguments.count,
        **solver_options(arguments),
    )
    return {"figures": list(map(str, paths))}, "\n".join(map(str, paths))


def bench(arguments: Namespace) -> Report:
    from mfris_torch.experiments.bench.run import run_bench

    only = arguments.only or BENCH_PARTS
    report = run_bench(arguments.out, only=only, count=arguments.count, **solver_options(arguments))
    sections = {"machine": [report["hardware"]], **report["parts"]}
    return report, "\n\n".join(f"{name}\n{table(rows)}" for name, rows in sections.items())


def _stem(out: str) -> Path:
    return Path(out).with_suffix("") if Path(out).suffix in (".csv", ".png", ".pdf") else Path(out)


def _sizes(realizations: int, antennas: int, users: int, elements: int) -> str:
    return f"B={realizations}, N={antennas}, K={users}, M={elements}"


def _summary(solution: "mfris.Solution", arguments: Namespace) -> Report:
    out, name = arguments.out, arguments.scenario
    scenario, optional = (
        solution.scenario,
        {
            "worst_case_sum_rate": solution.worst_case_sum_rate,
            "expected_sum_rate": solution.expected_sum_rate,
            "objective": solution.objective_value,
            "transmit_watts": solution.F.abs().square().sum((1, 2))
            if solution.scenario.general
            else None,
        },
    )
    sizes = {"realizations": len(solution)}
    sizes |= {key: getattr(scenario, key) for key in ("antennas", "users", "elements")}
    figures = {
        "sum_rate": float(solution.sum_rate.mean()),
        "least_rate": float(solution.rates.amin(1).mean()),
        **{name: None if x is None else float(x.nanmean()) for name, x in optional.items()},
        "feasible_share": float(solution.feasible.double().mean()),
        "seconds": solution.seconds,
    }
    head, statuses = (
        {"out": out, "method": solution.method},
        dict(Counter(solution.status.tolist())),
    )
    counts = ", ".join(f"{count} {status}" for status, count in statuses.items())
    keys = {"surface": scenario.surface, "power_dbm": scenario.power_dbm} | {
        key: x for key, x in scenario.changes().items() if key not in (*PROPAGATION, *sizes)
    }
    settings = " ".join(
        f"{key}={f'{x:g}' if isinstance(x, float) else x}" for key, x in keys.items()
    )
    text = (
        f"{table([head | figures])}\nScenario: {name}, with {settings} ({scenario.power:.3g} W)\n"
        f"Sizes: {_sizes(**sizes)}\nStatus: {counts}"
    )
    facts = {"scenario": name, "power_dbm": scenario.power_dbm, "settings": keys}
    return head | sizes | figures | facts | {"statuses": statuses}, text


def _describe_analysis(row: dict[str, Any]) -> str:
    def outcome(kind: str) -> str:
        draw = f"static draw {1e3 * row[f'static_{kind}']:.1f} mW"
        if not row[f"{kind}_powered"]:
            return f"cannot power itself ({draw})"
        gain = f", gain beta {row['gain']:.3g}" if kind == "mf" else ""
        return f"SNR {row[f'snr_{kind}_db']:.1f} dB ({draw}{gain})"

    best = f"{row['exact_optimum']} ({row['exact_optimum_snr_db']:.1f} dB)"
    return (
        f"M_A = {row['active']} at {row['power']:.3g} W, phases arg g - arg h: "
        f"harvests {1e3 * row['harvested']:.1f} mW\n"
        f"  MF-RIS           {outcome('mf')}\n"
        f"  self-sustaining  {outcome('self_sustaining')}\n"
        f"  M_A,1 = {row['m_a1']:.2f} and M_A,2 = {row['m_a2']:.2f}\n"
        f"  best M_A         {row['printed_optimum']} by the printed formula; by enumeration "
        f"{best if row['exact_optimum'] else 'none can power itself'}\n"
        f"  MF-RIS wins to   M_A = {row['printed_threshold']:.1f} by the printed formula; by "
        f"enumeration {row['exact_threshold']}\n"
        f"  most reflecting elements that can be powered: {row['self_sustaining_optimum']}"
    )
