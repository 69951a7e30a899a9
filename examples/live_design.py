"""A live design as an animation: the lines so far, the image, and the expected and true errors."""

from collections.abc import Sequence

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from examples.common import parse
from torchslm import mri
from torchslm.cli.inputs import demo_kspace

_MILLISECONDS = 350


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    arguments = parse(__doc__, argv)
    kspace = demo_kspace()[0, 0].to(arguments.device)
    kspace = kspace[108:148, 108:148] if arguments.small else kspace
    start, lines = (8, 14) if arguments.small else (16, 64)
    centre = mri.masks.low_pass(len(kspace), start).to(arguments.device)
    truth = mri.to_image(kspace).abs()

    figure = Figure(figsize=(9, 3.1), dpi=80, layout="constrained")
    canvas, (left, middle, right) = FigureCanvasAgg(figure), figure.subplots(1, 3)
    curves: dict[str, dict[int, float]] = {"expected": {}, "true": {}}
    frames = []

    def draw(scan: mri.LiveDesign) -> None:
        count, image = len(scan.order), scan.result(uncertainty=False).image.abs()
        curves["expected"][count] = scan.expected_error
        curves["true"][count] = float(mri.error(image, truth))
        for axes in (left, middle, right):
            axes.clear()
        left.imshow((kspace * scan.mask).abs().pow(0.2).cpu().numpy(), cmap="gray")
        middle.imshow(image.cpu().numpy(), cmap="gray", vmin=0, vmax=float(truth.quantile(0.999)))
        left.set(title=f"{count} lines measured", xticks=[], yticks=[])
        middle.set(title="image", xticks=[], yticks=[])
        for name, curve in curves.items():
            right.plot(list(curve), list(curve.values()), ".-", label=name)
        highest = 1.1 * max(curve[start] for curve in curves.values())
        right.set(title="error", xlabel="lines", xlim=(start - 1, lines + 1), ylim=(0, highest))
        right.legend(loc="upper right")
        canvas.draw()
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB").quantize(48))

    scan = mri.LiveDesign(kspace * centre, centre)
    draw(scan)
    while len(scan.order) < lines:
        line = scan.propose()
        scan.observe(line, kspace[:, line])  # Here a scanner would measure it.
        if len(scan.order) % 2 == 0:
            draw(scan)

    path = arguments.out / "live_design.gif"
    durations = [_MILLISECONDS] * (len(frames) - 1) + [6 * _MILLISECONDS]
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=durations, loop=0)
    errors = {name: curve[lines] for name, curve in curves.items()} | {
        "start": curves["true"][start]
    }
    print(errors, f"-> {path}")
    return errors


if __name__ == "__main__":
    main()
