"""The training loop that the examples share."""

import math
import os
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch import distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, Dataset
from torch.utils.tensorboard import SummaryWriter

from torchslm import mri
from torchslm._utils.atomic import replacing

Batch = dict[str, Tensor]
CHECKPOINT_VERSION = 1


def parser(description: str | None, steps: int, rate: float) -> ArgumentParser:
    found = ArgumentParser(description=description)
    add = found.add_argument
    add("images", nargs="*", type=Path, help="magnitude images (default: the demo's slice)")
    add("--axes", help="as for the torchslm command")
    add("--out", type=Path, default=Path("out/training"))
    add("--device", default="cpu")
    add("--size", type=int, default=64, help="pixels a side")
    add("--steps", type=int, default=steps)
    add("--batch", type=int, default=4, help="items in a step, over all processes")
    add("--rate", type=float, default=rate)
    add("--tests", type=int, default=32)
    add("--workers", type=int, default=0)
    add("--resume", action="store_true", help="go on from the checkpoint in --out")
    return found


@contextmanager
def processes(device: str) -> Iterator[torch.device]:
    """Join the process group, if torchrun started this script."""
    if "RANK" not in os.environ:
        yield torch.device(device)
        return
    if device == "cuda":
        device = f"cuda:{os.environ['LOCAL_RANK']}"
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.startswith("cuda") else "gloo")
    try:
        yield torch.device(device)
        dist.barrier()
    finally:
        dist.destroy_process_group()


def gaussian_nll(image: Tensor, std: Tensor, target: Tensor) -> Tensor:
    """The negative log-likelihood of the target's magnitude, for each pixel on average."""
    return (((image.abs() - target) / std).square() / 2 + std.log()).mean() + math.log(
        2 * math.pi
    ) / 2


def train(
    name: str,
    model: nn.Module,
    loss_of: Callable[[nn.Module, Batch], Tensor],
    data: Dataset,
    arguments: Namespace,
    device: torch.device,
) -> None:
    rank, size = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    if arguments.batch % size:
        raise SystemExit(f"--batch {arguments.batch} does not divide among {size} processes")
    optimiser = torch.optim.Adam(model.parameters(), arguments.rate, betas=(0.9, 0.99))
    path, first = arguments.out / f"{name}.pt", 0
    if arguments.resume and path.exists():
        state = torch.load(path, device, weights_only=True)
        model.load_state_dict(state["model"])
        optimiser.load_state_dict(state["optimiser"])
        first = state["step"]
    own = range(first * arguments.batch + rank, arguments.steps * arguments.batch, size)
    loader = DataLoader(
        data,
        arguments.batch // size,
        sampler=own,
        num_workers=arguments.workers,
        generator=torch.Generator(),
    )
    wrapped = DistributedDataParallel(model) if size > 1 else model
    writer = SummaryWriter(arguments.out / name, purge_step=first) if rank == 0 else None
    started = time.perf_counter()
    for step, batch in enumerate(loader, first):
        fraction = step / arguments.steps
        optimiser.param_groups[0]["lr"] = arguments.rate * min(
            20 * fraction + 0.1, 1, 2 - 2 * fraction
        )
        optimiser.zero_grad()
        loss = loss_of(wrapped, {key: value.to(device) for key, value in batch.items()})
        loss.backward()
        norm = nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        if writer is None:
            continue
        writer.add_scalar("loss", loss.item(), step)
        writer.add_scalar("gradient norm", norm.item(), step)
        if (step + 1) % 50 == 0 or step + 1 == arguments.steps:
            state = {"model": model.state_dict(), "optimiser": optimiser.state_dict()}
            with replacing(path) as partial:
                torch.save(
                    state | {"step": step + 1, "format_version": CHECKPOINT_VERSION}, partial
                )
            print(
                f"{name}: step {step + 1}, loss {loss:.4f}, {time.perf_counter() - started:.0f} s",
                flush=True,
            )
    if writer is not None:
        writer.close()


@torch.no_grad()
def evaluate(name: str, model: nn.Module, data: Dataset, device: torch.device) -> Sequence[float]:
    """The mean error, and the mean log-likelihood of a pixel."""
    rows = []
    for batch in DataLoader(data, generator=torch.Generator()):
        kspace, mask, target = (batch[key].to(device) for key in ("kspace", "mask", "target"))
        image, std = model(kspace, mask)
        rows.append([mri.error(image, target).item(), -gaussian_nll(image, std, target).item()])
    error, likelihood = torch.tensor(rows).mean(0).tolist()
    if not dist.is_initialized() or dist.get_rank() == 0:
        print(f"{name}: error {error:.4f}, log-likelihood {likelihood:.3f}", flush=True)
    return error, likelihood


@torch.no_grad()
def plot(path: Path, models: dict[str, nn.Module], data: Dataset, device: torch.device) -> None:
    """The first scan's truth, and each model's image of it."""
    if dist.is_initialized() and dist.get_rank():
        return
    kspace, mask, target = (data[0][key][None].to(device) for key in ("kspace", "mask", "target"))
    shown = {"truth": target}
    for name, model in models.items():
        image, _ = model(kspace, mask)
        shown[f"{name}: error {mri.error(image, target).item():.3f}"] = image.abs()
    figure = Figure(figsize=(3 * len(shown), 3.3), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(shown)), shown.items(), strict=True):
        axes.imshow(image[0].cpu().numpy(), cmap="gray", vmin=0, vmax=float(target.max()))
        axes.set(title=title, xticks=[], yticks=[])
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)
