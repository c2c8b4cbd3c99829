"""Options that several commands share. Their text is parsed by the code that uses it."""

from collections.abc import Callable
from inspect import Parameter, Signature, signature
from typing import Annotated, TypeVar

import typer

T = TypeVar("T")

Bandwidth = Annotated[
    str,
    typer.Option(metavar="RATE", help="The side channel's budget each way, from 2.4k to 10M."),
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
RegionSize = Annotated[
    str | None,
    typer.Option(
        "--region", metavar="WxHxT", help="An S-T region size by hand, such as 8x8x1 or 32x32x6."
    ),
]
Ignore = Annotated[
    list[str] | None,
    typer.Option(
        metavar="X,Y,W,H",
        help="Leave out an area, such as a logo's, in fractions of the source. May be repeated.",
    ),
]
MaxDelay = Annotated[
    str,
    typer.Option(metavar="TIME", help="The largest delay to search for, either way; up to 10min."),
]


def grouped(**groups: Callable[..., object]) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Let a command take each group's options, and receive what the group's function returns.

    A group's name is that of the command's parameter that it stands for. The result can be a
    group in its turn.
    """

    def decorate(command: Callable[..., T]) -> Callable[..., T]:
        members = {name: signature(group).parameters for name, group in groups.items()}
        own = [one for name, one in signature(command).parameters.items() if name not in groups]
        added = [one for parameters in members.values() for one in parameters.values()]

        def run(**values: object) -> T:
            for name, group in groups.items():
                values[name] = group(**{key: values.pop(key) for key in members[name]})
            return command(**values)

        parameters = [one.replace(kind=Parameter.KEYWORD_ONLY) for one in own + added]
        run.__name__, run.__doc__ = command.__name__, command.__doc__
        run.__annotations__ = {one.name: one.annotation for one in parameters}
        run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        return run

    return decorate
