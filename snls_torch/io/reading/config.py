"""YAML configs."""

import collections
from pathlib import Path
from typing import Any

import yaml

from ..base.errors import blame
from ..base.facts import report
from ..base.sources import split_variable
from ..formats.decoding import read_text
from ..stored.settings import CONFIG_VERSION, NAMED_DATA

FILE_KEYS = ("initial", "potential", "source", "spectrum", "basis", "covariance")
DEEPEST, MOST_VALUES = 20, 5000  # far beyond any tableau


class _Loader(yaml.BaseLoader):
    """Every scalar stays a string, for its setting to read: YAML 1.1 would take 1e-3 for text and 010 for eight."""

    depth = count = 0

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [str(key.value).replace("-", "_") for key, _ in node.value]
        if repeated := [key for key, count in collections.Counter(keys).items() if count > 1]:
            raise ValueError(f"The key {repeated[0]!r} is given twice.")
        values = super().construct_mapping(node, deep).values()
        if blank := [key for key, value in zip(keys, values, strict=True) if value == ""]:
            raise ValueError(f"The key {blank[0]!r} has no value.")
        return {key: None if value in ("~", "null") else value for key, value in zip(keys, values, strict=True)}

    def compose_node(self, parent: Any, index: Any) -> Any:
        is_alias = self.check_event(yaml.AliasEvent)
        self.depth, self.count = self.depth + 1, self.count + 1
        if self.depth > DEEPEST:
            raise ValueError(f"It is nested more than {DEEPEST} levels deep, and no setting is.")
        if self.count > MOST_VALUES:
            raise ValueError(f"It has over {MOST_VALUES} keys and values, far more than there are settings.")
        node = super().compose_node(parent, index)
        self.depth -= 1
        if is_alias and not isinstance(node, yaml.ScalarNode):  # nested ones can stand for billions of values
            raise ValueError("An alias may stand for a single value only.")
        return node


def parse_yaml(text: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f" on line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"The YAML is not valid{line}: {error.problem}.") from None


def read_config(path: Path) -> dict[str, Any]:
    """The settings that a config gives. The files it names are looked for beside it first."""
    with blame(path):
        values = parse_yaml(read_text(path))
        if not isinstance(values, dict):
            raise ValueError("A config must be lines of `key: value`.")
        if (version := values.pop("format_version", "1")) not in map(str, range(1, CONFIG_VERSION + 1)):
            raise ValueError(f"Its format_version is {version}, but this snls_torch reads up to {CONFIG_VERSION}.")
        for key in FILE_KEYS:
            if isinstance(values.get(key), str) and split_variable(path.parent / values[key])[0].is_file():
                named = key == "initial" and values[key] in NAMED_DATA
                values[key] = values[key] if named else str(path.parent / values[key])
        report(path, ", ".join(values))
        return {key: value for key, value in values.items() if value is not None or key == "noise"}
