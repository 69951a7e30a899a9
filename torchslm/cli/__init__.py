"""The ``torchslm`` command. Its flags are public; its Python names are not."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from torchslm.cli.arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    # Imported late, so that --help and usage errors need not wait for plotting libraries.
    from torchslm.cli import design, reconstruct
    from torchslm.cli.worker import working_on

    command = reconstruct if arguments.command == "reconstruct" else design
    try:
        with warnings.catch_warnings(), working_on(arguments.device) as worker:
            warnings.showwarning = _show_warning
            command.run(arguments, worker)
    except (ValueError, OSError, ImportError) as error:
        print(f"torchslm: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torchslm: interrupted", file=sys.stderr)
        return 130
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"torchslm: warning: {message}", file=sys.stderr)
