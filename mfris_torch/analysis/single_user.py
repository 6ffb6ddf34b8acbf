"""Closed forms for one antenna, one user, line of sight and no direct link."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mfris_torch.errors import InputError
from mfris_torch.files.scenarios import ScenarioLike, load_scenario
from mfris_torch.physics.circuit import Circuit
from mfris_torch.scenario import Scenario

EXAMPLE = Scenario(
    elements=300, antennas=1, users=1, power_dbm=10 * math.log10(5000), beta_max_db=13
)


def optimal_phases(h: Tensor, g: Tensor) -> Tensor:
    """theta_m = (arg g_m - arg h_m) mod 2 pi, for the two hops (..., M)."""
    return (g.angle() - h.angle()) % (2 * math.pi)


class SingleUser:
    """A batch of links; the defaults are the paper's example. All arguments broadcast.

    Methods take `active`, the number M_A of elements that amplify or reflect. The optimal
    transmit power is always the whole budget, `power`.

    Args:
        scenario: gives M, the noise, beta_max and the circuit.
        h2, g2: the power gains of the two hops for one element.
        power: in watts; by default the scenario's.
        harvested: the total harvest in watts, fixed whatever M_A is; by default it follows from
            the logistic model and the M - M_A harvesting elements.
    """

    def __init__(
        self,
        scenario: ScenarioLike = EXAMPLE,
        h2: Tensor | float = 10**-4.5,
        g2: Tensor | float = 1e-6,
        power: Tensor | float | None = None,
        harvested: Tensor | float | None = None,
    ) -> None:
        scenario = load_scenario(scenario)
        given = {"h2": h2, "g2": g2, "power": scenario.power if power is None else power}
        given["harvested"] = 0.0 if harvested is None else harvested
        tensors = [x for x in given.values() if isinstance(x, Tensor) and x.is_floating_point()]
        self._like = tensors[0] if tensors else torch.zeros((), dtype=torch.float64)
        for name, value in given.items():
            values = self._tensor(value)
            if not (
                values.isfinite() & ((values > 0) | ((values == 0) & (name == "harvested")))
            ).all():
                raise InputError(f"{name} must be finite and above zero")
        self.h2, self.g2, self.power, self._harvested = torch.broadcast_tensors(
            *map(self._tensor, given.values())
        )
        self.scenario, self._logistic = scenario, harvested is None
        self.mf = Circuit.of(scenario.replace(surface="mf"))
        self.reflecting = Circuit.of(scenario.replace(surface="self-sustaining"))
        self.beta_max = self.mf.max_amplitude**2
        self.incident = self.power * self.h2 + self.mf.thermal_noise

    def harvested(self, active: Tensor | int) -> Tensor:
        """The total harvest in watts."""
        if not self._logistic:
            return self._harvested + 0 * self._tensor(active)
        harvesting = self.scenario.elements - self._tensor(active)
        return harvesting * self.mf.harvester.output(self.incident) + self.mf.supply

    def net_harvest(self, active: Tensor | int) -> Tensor:
        """The paper's W_1: the harvest less the converters' draw."""
        harvesting = self.scenario.elements - self._tensor(active)
        return self.harvested(active) - harvesting * self.mf.harvesting_draw

    def spare(self, active: Tensor | int, circuit: Circuit) -> Tensor:
        """The harvest less all static draw; negative if the surface cannot power itself."""
        return self.net_harvest(active) - self._tensor(active) * circuit.active_draw

    def gain(self, active: Tensor | int) -> Tensor:
        """The optimal beta of Proposition 1; zero where the MF-RIS cannot power itself."""
        output = self.spare(active, self.mf) / self.mf.inefficiency
        return (output / (self._tensor(active).clamp_min(1) * self.incident)).clamp(
            0, self.beta_max
        )

    def snr_mf(self, active: Tensor | int) -> Tensor:
        """The MF-RIS's SNR, as a ratio; zero where it cannot power itself."""
        count, relayed = self._tensor(active), self.gain(active) * self.g2
        noise = relayed * count * self.mf.thermal_noise + self.scenario.noise
        return self.power * self.h2 * relayed * count.square() / noise

    def snr_self_sustaining(self, active: Tensor | int) -> Tensor:
        """The self-sustaining surface's SNR, as a ratio; zero where it cannot power itself."""
        return self._snr_reflected(active) * (self.spare(active, self.reflecting) >= 0)

    def m_a1(self, active: Tensor | int) -> Tensor:
        """M_A,1, up to which beta_max is affordable, with the harvest taken at `active`."""
        each = self.mf.inefficiency * self.beta_max * self.incident + self.mf.active_draw
        return self.net_harvest(active) / each

    def m_a2(self, active: Tensor | int) -> Tensor:
        """M_A,2, the peak of the power-limited SNR, with the harvest taken at `active`."""
        w1, w2, w3, w4 = self._w(active)
        # The printed quotient, rationalised: as printed it cancels when W_1 W_3 << W_4.
        total = w1 * w3 + w4
        return w1 * total / (w2 * (total + (total * w4).sqrt()))

    def printed_optimum(self, active: Tensor | int) -> Tensor:
        """The best M_A by the printed formula, which holds the harvest at its value at `active`."""
        peak = torch.maximum(self.m_a1(active), self.m_a2(active)).clamp(0, self.scenario.elements)
        frozen = SingleUser(
            self.scenario.replace(converter_mw=0),
            self.h2,
            self.g2,
            self.power,
            self.net_harvest(active).clamp_min(0),
        )
        higher = frozen.snr_mf(peak.ceil()) > frozen.snr_mf(peak.floor())
        return torch.where(higher, peak.ceil(), peak.floor()).long()

    def exact_optimum(self) -> Tensor:
        """The best M_A of the MF-RIS by enumeration; 0 if no count can power itself."""
        return self.snr_mf(self._counts()).argmax(0)

    def self_sustaining_optimum(self) -> Tensor:
        """The most reflecting elements that the self-sustaining surface can power."""
        return self.snr_self_sustaining(self._counts()).argmax(0)

    def printed_threshold(self, active: Tensor | int) -> Tensor:
        """The printed M_A^th, up to which the MF-RIS wins, with the harvest taken at `active`."""
        w1, w2, w3, w4 = self._w(active)
        noise = self.scenario.noise
        w5 = w2 * noise + w1 * w3 + w4
        limited = 2 * w1 * noise / (w5 + (w5.square() - 4 * w1 * w2 * w3 * noise).sqrt())
        return torch.minimum((self.beta_max - 1) * noise / (self.beta_max * w3), limited)

    def exact_threshold(self) -> Tensor:
        """The largest M_A at which the MF-RIS is powered and beats unit-gain reflection."""
        counts = self._counts()
        return (counts * (self.snr_mf(counts) >= self._snr_reflected(counts))).amax(0).long()

    def _snr_reflected(self, active: Tensor | int) -> Tensor:
        return self.power * self.h2 * self.g2 * self._tensor(active).square() / self.scenario.noise

    def _w(self, active: Tensor | int) -> tuple[Tensor, float, Tensor, Tensor]:
        w4 = self.mf.inefficiency * self.scenario.noise * self.incident
        w1 = self.net_harvest(active).clamp_min(0)
        return w1, max(self.mf.active_draw, 1e-30), self.mf.thermal_noise * self.g2, w4

    def _counts(self) -> Tensor:
        counts = self._tensor(torch.arange(self.scenario.elements + 1))
        return counts.view(-1, *[1] * self.h2.dim())

    def _tensor(self, value: Any) -> Tensor:
        return torch.as_tensor(value, dtype=self._like.dtype, device=self._like.device)


@dataclass
class Analysis:
    """Every closed form at one M_A. Powers are in watts and SNRs in dB, -inf when unpowered."""

    power: Tensor
    harvested: Tensor
    static_mf: Tensor
    static_self_sustaining: Tensor
    mf_powered: Tensor
    self_sustaining_powered: Tensor
    gain: Tensor
    snr_mf_db: Tensor
    snr_self_sustaining_db: Tensor
    m_a1: Tensor
    m_a2: Tensor
    printed_optimum: Tensor
    exact_optimum: Tensor
    exact_optimum_snr_db: Tensor
    self_sustaining_optimum: Tensor
    printed_threshold: Tensor
    exact_threshold: Tensor


def analyze(link: SingleUser | None = None, active: Tensor | int = 10) -> Analysis:
    """Evaluate the closed forms of `link` (default: the paper's example) at M_A = `active`."""
    link = link or SingleUser()
    counts = torch.as_tensor(active)
    if counts.is_floating_point() or (counts < 0).any() or (counts > link.scenario.elements).any():
        raise InputError(f"active must be a whole number from 0 to {link.scenario.elements}")
    harvested, best = link.harvested(active), link.exact_optimum()
    spare_mf, spare_reflecting = (link.spare(active, x) for x in (link.mf, link.reflecting))
    return Analysis(
        power=link.power,
        harvested=harvested,
        static_mf=harvested - spare_mf,
        static_self_sustaining=harvested - spare_reflecting,
        mf_powered=spare_mf >= 0,
        self_sustaining_powered=spare_reflecting >= 0,
        gain=link.gain(active),
        snr_mf_db=10 * link.snr_mf(active).log10(),
        snr_self_sustaining_db=10 * link.snr_self_sustaining(active).log10(),
        m_a1=link.m_a1(active),
        m_a2=link.m_a2(active),
        printed_optimum=link.printed_optimum(active),
        exact_optimum=best,
        exact_optimum_snr_db=10 * link.snr_mf(best).log10(),
        self_sustaining_optimum=link.self_sustaining_optimum(),
        printed_threshold=link.printed_threshold(active),
        exact_threshold=link.exact_threshold(),
    )
