"""Time and memory on the sagittal head, beside `bart pics` in the same run."""

import resource
import subprocess
import sys
import time
from collections.abc import Callable
from statistics import median

import torch

from benchmarks import bart, scans
from torchslm import mri


def seconds(job: Callable[[], object]) -> float:
    started = time.perf_counter()
    job()
    return time.perf_counter() - started


def torch_alone() -> int:
    """The peak resident kilobytes of a process that only imports torch."""
    script = "import resource, torch; print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    return int(subprocess.run([sys.executable, "-c", script], capture_output=True).stdout)


def main() -> None:
    # First, since a child's peak starts from its parent's size.
    baseline = torch_alone()
    kspace, mask = scans.sagittal(), scans.benchmark_mask()
    peer_error, weight = bart.tuned(kspace, mask)
    jobs = {
        "image": lambda: mri.reconstruct(kspace, mask, uncertainty=False),
        "image and std": lambda: mri.reconstruct(kspace, mask),
        "design from 32 to 64 lines": lambda: mri.design(kspace, 64),
    }
    error = float(mri.error(jobs["image"]().image, mri.to_image(kspace)))
    peer, times = [], {name: [] for name in jobs}
    for _ in range(3):
        for name, job in jobs.items():
            peer.append(bart.pics(kspace * mask, weight)[1])
            times[name].append(seconds(job))
    unit = median(peer)
    print(f"{torch.get_num_threads()} threads; error {error:.4f}, and BART's {peer_error:.4f}\n")
    print("| job | seconds | times BART |\n| --- | --- | --- |")
    for name, values in {"bart pics": peer, **times}.items():
        print(f"| {name} | {median(values):.2f} | {median(values) / unit:.1f} |")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"\nPeak memory above `import torch`: {(peak - baseline) / 1024:.0f} MB")


if __name__ == "__main__":
    main()
