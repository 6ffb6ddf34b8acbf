"""Which keys of a scenario fit together. Each is checked alone when the scenario is made."""

from collections.abc import Iterator

from mfris_torch.errors import InputError
from mfris_torch.limits import MAX_NOMA_USERS
from mfris_torch.scenario import OWN, Scenario


def check_combination(scenario: Scenario) -> None:
    """Raise unless the keys, with the sizes that the scenario has, can be solved together."""
    check_sides(scenario, scenario.users)
    for fault in _faults_of_size(scenario):
        raise InputError(fault)
    check_keys(scenario)
    scenario.user_weights(scenario.served(scenario.users))
    scenario.rate_floors(scenario.served(scenario.users))


def check_keys(scenario: Scenario) -> None:
    """Raise unless the keys can be solved together at some size."""
    for fault in _faults(scenario):
        raise InputError(fault)


def check_sides(scenario: Scenario, receivers: int) -> None:
    """Raise unless `sides`, if it is given, has an entry for each receiver."""
    if scenario.sides and len(scenario.sides) != receivers:
        raise InputError(f"sides has {len(scenario.sides)} entries for {receivers} receivers")


def idle_keys(scenario: Scenario) -> Iterator[str]:
    """A sentence for each key that was changed and has no effect."""
    needs = {
        "sides": (("protocol", "coupled_phases"), scenario.sides),
        "objective 'energy-efficiency'": (
            ("pa_efficiency", "circuit_power_dbm"),
            scenario.objective == "energy-efficiency",
        ),
        "nmse": (("outage",), scenario.estimated),
    }
    changed = scenario.changes()
    for need, (keys, given) in needs.items():
        yield from (
            f"{key} has no effect without {need}" for key in keys if key in changed and not given
        )


def _faults_of_size(x: Scenario) -> Iterator[str]:
    if (x.active_elements or 0) > x.elements:
        yield f"active_elements is {x.active_elements}, but there are only {x.elements} elements"
    if x.eavesdroppers >= x.users:
        yield f"eavesdroppers is {x.eavesdroppers}, which leaves no user among {x.users} receivers"
    if x.access == "noma" and x.served(x.users) > MAX_NOMA_USERS:
        yield f"access 'noma' takes at most {MAX_NOMA_USERS} users, not {x.served(x.users)}"


def _faults(x: Scenario) -> Iterator[str]:
    name = x.objective_name
    if x.objective == "secrecy" and not x.eavesdroppers:
        yield "objective 'secrecy' needs eavesdroppers: how many last rows of h and g listen in"
    if x.objective == "min-power" and not x.fair:
        yield "objective 'min-power' needs min_rate, the rate that the power must deliver"
    if x.access != "sdma" and x.objective not in ("sum-rate", "max-min", "min-power"):
        yield (
            f"access '{x.access}' does not combine with objective '{name}'; it does with "
            "'sum-rate', 'max-min' and 'min-power'"
        )
    if x.sides and x.coupled_phases:
        if x.surface not in ("passive", "none"):
            yield f"coupled_phases applies to surface 'passive', not to '{x.surface}'"
        if x.phase_bits == 1 and x.protocol != "mode-switching":
            yield "coupled_phases needs phases 90 degrees apart, which phase_bits=1 does not have"
    if x.robust and x.estimated:
        yield "kappa2 and nmse exclude each other: give bounded errors or Gaussian ones"
    if x.robust:
        asked = {
            "min_rate and objective 'max-min' do": x.fair,
            f"objective '{name}' does": name != "sum-rate",
            f"access '{x.access}' does": x.access != "sdma",
            "eavesdroppers do": x.eavesdroppers,
            "sides do": x.sides,
            "harvest_pooled does": x.harvest_pooled,
        }
        for what in (what for what, given in asked.items() if given):
            yield f"{what} not work under channel errors with kappa2; use nmse, or kappa2 = 0"
    if isinstance(x.objective, str) and name.startswith(OWN):
        yield (
            f"the objective '{name.removeprefix(OWN)}' is a function of your own, which no file "
            "holds; pass it again as objective="
        )
