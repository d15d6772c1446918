"""The pages of --help."""

import re
import shlex

import pytest
import typer.main

from emdx.cli.main import app

COMMANDS = typer.main.get_command(app).commands


def listed_flags(page):
    return set(re.findall(r"^  (--[a-z-]+)", page, re.M))


@pytest.mark.parametrize("command", COMMANDS)
def test_a_page_is_plain_and_has_every_flag_that_applies(cli, command):
    status, page, _ = cli(command, "--help")
    assert (status, re.findall(r"<[a-z]+>|\{[A-Z]+\}|None", page)) == (0, [])
    assert max(map(len, page.splitlines())) <= 80
    options = [each for each in COMMANDS[command].params if each.param_type_name == "option" and not each.hidden]
    unused = set(COMMANDS[command].without)
    assert listed_flags(page) | unused == {option.opts[0] for option in options}
    assert not listed_flags(page) & unused


@pytest.mark.parametrize("command", COMMANDS)
def test_an_example_that_was_broken_into_lines_is_still_the_same_command(cli, command):
    shown = cli(command, "--help")[1].split("Example:")[1].split("\n\n")[0]
    assert shlex.split(shown.replace("\\\n", "")) == shlex.split(COMMANDS[command].help.split("Example:")[1])


@pytest.mark.parametrize("flags", ["--compare a,b", "--at age=40", "--typical", "--coefficients", "--predict"])
def test_a_flag_that_does_not_apply_is_refused_with_a_reason(cli, flags):
    status, _, message = cli("table", *"--tp 20 --fp 5 --fn 4 --tn 30".split(), *flags.split())
    assert (status, "No such option" in message) == (2, False)


def test_the_first_page_lists_the_commands(cli):
    assert re.findall(r"^  ([a-z]+)  ", cli("--help")[1], re.M) == list(COMMANDS)
