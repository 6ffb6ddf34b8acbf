"""The commands. Each returns its report twice: for `--json`, and as text."""

from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import mfris_torch as mfris
from mfris_torch.cli.inputs import channels_of, scenario_of, solver_options, sweep_values
from mfris_torch.cli.printing import table
from mfris_torch.errors import InputError, require_count
from mfris_torch.files.atomic import check_output
from mfris_torch.files.scenarios import load_scenario, parse_settings
from mfris_torch.options import BENCH_PARTS, FIGURES, check_method
from mfris_torch.runs.threads import available_cores, limited_threads
from mfris_torch.scenario import BUILT_IN, scenario_key

Report = tuple[dict[str, Any], str]


def solve(arguments: Namespace) -> Report:
    import torch

    from mfris_torch.files.results import RESULT_SUFFIXES

    scenario, options = scenario_of(arguments), solver_options(arguments)
    check_method(arguments.method, scenario.surface)
    check_output(arguments.out, RESULT_SUFFIXES, [arguments.channels])
    cores = available_cores() if arguments.workers is None else arguments.workers
    require_count("workers", cores)
    options |= {"workers": cores if arguments.method == "ao" else 1, "dtype": torch.complex128}
    channels = channels_of(arguments, scenario)
    if arguments.warm_start:
        options["warm_start"] = mfris.load_solution(arguments.warm_start).take(slice(len(channels)))
    with limited_threads(cores):
        solution = mfris.solve(
            channels, scenario, arguments.method, chunk_size=arguments.chunk_size, **options
        )
    mfris.save_solution(solution, arguments.out)
    return _summary(solution, arguments.out)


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
    check_output(arguments.out, (".npz",), [arguments.channels])
    channels = channels_of(arguments, scenario, TRAINING)
    solution = mfris.label(channels, scenario, arguments.out, method=arguments.method, **options)
    return _summary(solution, arguments.out)


def train(arguments: Namespace) -> Report:
    path = mfris.train(
        arguments.recipe,
        arguments.out,
        accelerator=arguments.accelerator,
        devices=arguments.devices,
        progress=not arguments.quiet,
    )
    facts = mfris.load_predictor(path).description
    report = {"checkpoint": str(path)} | {
        key: facts[key] for key in ("steps", "validation_sum_rate")
    }
    return report, table([report])


def compare(arguments: Namespace) -> Report:
    scenario, options = scenario_of(arguments), solver_options(arguments)
    channels = channels_of(arguments, scenario)
    for name in (*mfris.METHODS, "non-robust"):
        check_output(Path(arguments.out) / f"{name}.npz", (".npz",), [arguments.channels])
    comparison = mfris.compare(
        channels,
        scenario,
        arguments.methods or None,
        stored=arguments.stored,
        out=arguments.out,
        samples=arguments.samples,
        **options,
    )
    columns = {"method": "method", "rate": "certified" if scenario.robust else "sum-rate"}
    if scenario.robust:
        columns |= {"nominal_rate": "nominal", "sampled_rate": "sampled", "outage": "outage"}
    columns |= {
        "minus_ao": "minus AO",
        "gain_over_no_surface": "gain",
        "gain_share": "gain share",
        "feasible_share": "feasible",
        "surface_off_share": "off",
        "active_overlap": "AO's modes",
        "seconds_per_realization": "seconds",
    }
    report = comparison.report()
    return report, (
        f"{table(comparison.rows, columns)}\n\nRates in bit/s/Hz with 95% intervals, over "
        f"{len(channels)} realizations; {report['no_surface_rate']:.2f} without a surface.\n"
        f"Gain share is against the best of these methods. Tables and plots: {arguments.out}"
    )


def sweep(arguments: Namespace) -> Report:
    from mfris_torch.experiments.sweep import curves_for

    scenario, options = scenario_of(arguments), solver_options(arguments)
    key, stem = scenario_key(arguments.key), Path(arguments.out)
    stem = stem.with_suffix("") if stem.suffix in (".csv", ".png", ".pdf") else stem
    learnable = key != "surface" and (arguments.surfaces or scenario.surface == "mf")
    methods = arguments.methods or ["learned-fast" if learnable else "search"]
    curves = curves_for(methods, arguments.surfaces, scenario, options.pop("effort"))
    values = sweep_values(key, arguments.values)
    result = mfris.sweep(scenario, key, values, curves, out=stem, count=arguments.count, **options)
    columns = {"curve": "curve", key: key, "rate": "bit/s/Hz", "surface_off_share": "off"}
    text = f"{table(result.rows, columns)}\n\nWrote {stem}.csv, .png and .pdf"
    return {"key": key, "rows": result.rows}, text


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
        {Path(x).stem: load_scenario(x, **changes) for x in arguments.scenario or BUILT_IN},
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
    sections = {"hardware": [report["hardware"]], **report["parts"]}
    return report, "\n\n".join(f"{name}\n{table(rows)}" for name, rows in sections.items())


def _summary(solution: "mfris.Solution", out: str) -> Report:
    certified = solution.worst_case_sum_rate
    report = {
        "out": out,
        "method": solution.method,
        "realizations": len(solution),
        "sum_rate": float(solution.sum_rate.mean()),
        "worst_case_sum_rate": None if certified is None else float(certified.mean()),
        "feasible_share": float(solution.feasible.double().mean()),
        "seconds": solution.seconds,
    }
    statuses = dict(Counter(solution.status.tolist()))
    counts = ", ".join(f"{count} {status}" for status, count in statuses.items())
    return report | {"statuses": statuses}, f"{table([report])}\nStatus: {counts}"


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
