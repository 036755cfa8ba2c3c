"""Hydra's documented flags, told apart from the keys on a command line."""

import argparse
from typing import NoReturn

from hhqec.base.errors import InputError

PLACES = ("config_dir", "config_path", "config_name")
_SWITCHES = (("--hydra-help",), ("--resolve",), ("--run", "-r"), ("--multirun", "-m"), ("--shell-completion", "-sc"))
_VALUED = (("--package", "-p"), ("--config-path", "-cp"), ("--config-name", "-cn"), ("--config-dir", "-cd"))
_INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


class _Parser(argparse.ArgumentParser):
    def __init__(self) -> None:
        super().__init__(add_help=False, usage="hhqec")
        self.add_argument("overrides", nargs="*")
        for names in (*_SWITCHES, ("--version",)):
            self.add_argument(*names, action="store_true")
        for names in (*_VALUED, ("--experimental-rerun",)):
            self.add_argument(*names)
        self.add_argument("--cfg", "-c", choices=["job", "hydra", "all"])
        self.add_argument("--info", "-i", const="all", nargs="?", choices=_INFO)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. --help lists the keys, and --hydra-help the options.")


def separated(words: list[str]) -> tuple[argparse.Namespace, list[str], list[str]]:
    """Split a command line into Hydra's options, the overrides, and the flags other than `PLACES`.

    They may come in any order.
    """
    # By itself, --cfg prints the job's resolved keys.
    if "--cfg" in words and words[(place := words.index("--cfg") + 1) :][:1] not in (["job"], ["hydra"], ["all"]):
        words = [*words[:place], "job", "--resolve", *words[place:]]
    parser = _Parser()
    options = parser.parse_intermixed_args(words)
    if (options.resolve and not options.cfg) or sum(map(bool, (options.run, options.cfg, options.info))) > 1:
        parser.error("--resolve goes with --cfg, and --run, --cfg and --info exclude each other")
    flags = [
        f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
        for name, value in vars(options).items()
        if value and name not in ("overrides", *PLACES) and not (name == "multirun" and (options.cfg or options.info))
    ]
    return options, options.overrides or [], flags
