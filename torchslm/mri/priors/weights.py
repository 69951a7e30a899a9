"""The file that holds a learned prior: tensors and numbers only, so loading it runs no code."""

import hashlib
import os
from pathlib import Path

import torch
from torch import Tensor

from torchslm._utils.atomic import load_versioned, save_versioned
from torchslm.mri.priors.network import Network

# Version 1 has two more tensors, which `Network` passes over.
FORMAT, FORMAT_VERSION = "torchslm prior", 2
SHIPPED = Path(__file__).with_name("learned.pt")


def save_network(network: Network, path: Path) -> None:
    weights = {name: x.detach().cpu().contiguous() for name, x in network.state_dict().items()}
    save_versioned(
        path, FORMAT, FORMAT_VERSION, {"weights": weights, "checksum": _checksum(weights)}
    )


def load_network(path: str | os.PathLike[str]) -> Network:
    """On the CPU."""
    otherwise = (
        "is not a prior that `torchslm train` wrote; load a network of your own in Python, and "
        "pass it as prior="
    )
    stored = load_versioned(path, FORMAT, FORMAT_VERSION, otherwise)
    with torch.device("meta"):
        network = Network()
    try:
        network.load_state_dict(stored["weights"], assign=True)
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"{path}: is damaged: its weights do not fit the network") from error
    if stored.get("checksum") != _checksum(stored["weights"]):
        raise ValueError(f"{path}: is damaged: its weights are not those that were saved")
    return network


def _checksum(weights: dict[str, Tensor]) -> str:
    """It tells weights that were changed after they were saved."""
    digest = hashlib.sha256()
    for tensor in weights.values():
        digest.update(tensor.detach().cpu().contiguous().numpy().tobytes())
    return digest.hexdigest()
