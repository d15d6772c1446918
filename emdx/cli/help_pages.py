"""The text of --help: plain, in 80 columns, and with only the flags that apply to the command."""

import inspect
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar

from typer.core import TyperCommand, TyperGroup

WIDTH = 80
_FLAG_WIDTH = 28
_EXAMPLE = "Example:"


class Page(TyperCommand):
    """A command with a plain page of help.

    Attributes:
        without: Flags that it shares with other commands, but has no use for. They are parsed all the same, so that
            the command can say why they do not apply.
    """

    without: ClassVar[tuple[str, ...]] = ()

    def format_help(self, ctx: Any, formatter: Any) -> None:
        formatter.write(self.page(ctx.command_path))

    def page(self, path: str) -> str:
        """The whole text, for the command that is called as `path`."""
        parameters: list[Any] = self.params
        arguments = [each for each in parameters if each.param_type_name == "argument"]
        options = [each for each in parameters if each.param_type_name == "option" and not each.hidden]
        shown = [each for each in options if each.opts[0] not in self.without]
        sections = {"Arguments": [(each.metavar, each.help) for each in arguments]}
        for option in shown:
            sections.setdefault(option.rich_help_panel, []).append(_entry(option))

        usage = " ".join([path, *(each.metavar for each in arguments), *(["[FLAGS]"] if shown else [])])
        paragraphs = [*_opening(usage, self.help), *(_listed(*section) for section in sections.items() if section[1])]
        if unused := [name for each in options if each not in shown for name in each.opts]:
            paragraphs.append(_filled(f"For other commands only: {', '.join(unused)}."))
        return "\n\n".join([*paragraphs, "-h or --help prints this page."])


class Contents(TyperGroup):
    """The `emdx` command itself, whose page lists the others."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        commands = [(name, _parts(command.help)[0]) for name, command in self.commands.items()]
        flags = [_entry(option) for option in self.params]
        paragraphs = [
            *_opening(f"{ctx.command_path} COMMAND [FLAGS]", self.help),
            _listed("Commands", commands),
            _listed("Flags", [*flags, ("-h, --help", "Print this page; or after a command, its own.")]),
        ]
        formatter.write("\n\n".join(paragraphs))


def page_without(*flags: str) -> type[Page]:
    """The class for a command that has no use for these shared flags."""
    return type(Page.__name__, (Page,), {"without": flags})


def _parts(docstring: str | None) -> tuple[str, list[str]]:
    """A command's description, and the lines of its example."""
    description, _, example = inspect.cleandoc(docstring or "").partition(_EXAMPLE)
    return description.strip(), example.strip().split("\n\n")


def _opening(usage: str, docstring: str | None) -> Iterator[str]:
    description, commands = _parts(docstring)
    yield f"Usage: {usage}"
    yield _filled(description)
    yield "\n".join([_EXAMPLE, *map(_continued, commands)])


def _continued(command: str) -> str:
    """A shell command that can be pasted, though it is broken before some flags to fit the width."""
    first, *flags = command.split(" --")
    lines = [f"  {first}"]
    for flag in flags:
        if len(f"{lines[-1]} --{flag} \\") > WIDTH:
            lines.append(" " * 5)
        lines[-1] += f" --{flag}"
    return " \\\n".join(lines)


def _entry(option: Any) -> tuple[str, str]:
    """A flag with its value's name, and what it does."""
    names = ", ".join(option.opts)
    return names if option.is_flag else f"{names} {option.metavar}", option.help + " Required." * option.required


def _listed(title: str, entries: Iterable[tuple[str, str]]) -> str:
    lines = [f"{title}:"]
    for name, meaning in entries:
        start = f"  {name}  ".ljust(_FLAG_WIDTH)
        if len(start) > _FLAG_WIDTH:
            lines.append(start.rstrip())
            start = " " * _FLAG_WIDTH
        lines.append(_filled(meaning, initial_indent=start, subsequent_indent=" " * _FLAG_WIDTH))
    return "\n".join(lines)


def _filled(text: str, **indents: Any) -> str:
    return textwrap.fill(text, WIDTH, break_on_hyphens=False, **indents)
