"""Train a checkpoint's decoder alone, over the scenarios of recipe.toml.

    python train/decode.py out/calibrated.safetensors checkpoints/predictor.safetensors

The same command resumes from `--state`.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from drawing import draw_batch
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import mfris_torch as mfris
from mfris_torch.physics.generation import TRAINING
from mfris_torch.training.set_losses import set_losses

_ROWS, _SAVE_EVERY = 12, 200


def accumulate(predictor: mfris.Predictor, step: int) -> None:
    """The gradient on the next scenario that has modes, and refines in closed form."""
    rng = np.random.default_rng([TRAINING, step, 1, 1, 3])
    while True:
        batch = draw_batch(_ROWS, rng)
        if batch.problem.rules.circuit.has_modes and not batch.scenario.general:
            break
    with torch.no_grad():
        plan = predictor.plan(batch.problem, batch.link)
    losses = set_losses(predictor.decoder, batch.problem, batch.link, plan, batch.draws)
    sum(losses.values()).backward()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--steps", type=int, default=8000)
    parser.add_argument("--state", type=Path, default=Path("out/decoder.pt"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    predictor, result = (mfris.load_predictor(arguments.checkpoint) for _ in range(2))
    decoder = predictor.decoder.requires_grad_()
    # A step sees one scenario, so the weights are averaged over some hundred steps.
    average = AveragedModel(decoder, multi_avg_fn=get_ema_multi_avg_fn(0.997))
    optimizer = torch.optim.AdamW(decoder.parameters(), betas=(0.95, 0.999), weight_decay=0.01)
    parts, first = {"decoder": decoder, "average": average, "optimizer": optimizer}, 0
    if arguments.state.exists():
        first = (state := torch.load(arguments.state))["step"]
        for name, part in parts.items():
            part.load_state_dict(state[name])
    arguments.state.parent.mkdir(parents=True, exist_ok=True)
    for step in range(first + 1, arguments.steps + 1):
        left = 1 - step / arguments.steps
        optimizer.param_groups[0]["lr"] = 1e-3 * min(step / 30, 1, 0.05 + 1.5 * left)
        optimizer.zero_grad()
        accumulate(predictor, step)
        for network in (decoder.counter, decoder.picker):
            for parameter in network.parameters():
                if parameter.grad is not None:
                    parameter.grad.nan_to_num_(0.0, 0.0, 0.0)
            torch.nn.utils.clip_grad_norm_(network.parameters(), 2.0)
        optimizer.step()
        average.update_parameters(decoder)
        if step % _SAVE_EVERY == 0 or step == arguments.steps:
            partial = arguments.state.with_suffix(".part")
            torch.save(
                {name: x.state_dict() for name, x in parts.items()} | {"step": step}, partial
            )
            partial.replace(arguments.state)
            result.decoder = average.module
            result.description["decoder_steps"] = step
            mfris.save_predictor(result, arguments.out)
            print(f"step {step}", flush=True)


if __name__ == "__main__":
    main()
