"""Reads a study's model, which is a Python function, an external command, a UM-Bridge server, or none."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from ...errors import suggestion
from ...models.by_hand import ByHand
from ...models.command import Command
from ...models.function import NamedFunction
from ...models.server import UMBridge
from ...models.template import UnusedInput
from .keys import TOP_KEYS, portable_path
from .section import Section

#: This maps the key that identifies each kind of model to the other keys that this kind accepts.
KINDS = {
    "function": ["files", "inputs"],
    "url": ["name", "config", "responses", "patience", "inputs"],
    "command": ["templates", "files", "output", "pattern", "json_key", "failure_pattern", "decimal", "workdir"],
}
KINDS["command"] += ["gradient_pattern", "gradient_key"]


def model_of(
    top: Section, names: tuple[str, ...], folder: Path, mentioned: Collection[str] = (), key: str = "model"
) -> Any:
    """Return the model that the study describes under this `key`, for inputs with these `names`.

    `top` is the top level of the study file. `mentioned` are the names that a formula uses. An input among them may be
    one that the model does not take, and is then left out of the model's inputs.
    """
    if isinstance(reference := top.entries.get(key), str):
        with top.blame(key):
            return NamedFunction(reference.replace("\\", "/"), names, folder, (), mentioned)
    model = top.child(key)
    kind = next((kind for kind in KINDS if kind in model.entries), None)
    model.allow([kind, *KINDS[kind]] if kind else [key for each in KINDS for key in (each, *KINDS[each])], TOP_KEYS)
    if kind is None and model.entries.keys() - {"inputs", "responses"}:
        raise top.error(f'Name the model: {key} = "file.py:function", or a [{key}] table with a command or a url.', key)
    files, templates = ([portable_path(path) for path in model.typed(key, tuple, ())] for key in ("files", "templates"))
    if "inputs" in model.entries:
        names, mentioned = _listed_inputs(model, names, mentioned), ()
    if kind is None:
        return ByHand(names, model.typed("responses", tuple))
    if kind == "function":
        with model.blame("function"):
            return NamedFunction(model.typed("function", str).replace("\\", "/"), names, folder, files, mentioned)
    if kind == "url":
        if "name" not in model.entries:
            raise model.error('Give the name of the model on that server, as in name = "forward".', "url")
        given = {key: model.entries[key] for key in ("config", "responses", "patience") if key in model.entries}
        with model.blame():
            return UMBridge(model.typed("url", str), model.typed("name", str), inputs=names, **given)
    texts = {
        key: _text_or_table(model, key) for key in ("output", "pattern", "json_key", "gradient_pattern", "gradient_key")
    }
    texts |= {"workdir": model.typed("workdir", str), "failure_pattern": model.entries.get("failure_pattern")}
    # If the study reads a CSV table, `decimal` at the top of the file describes that table. The program may use another
    # decimal mark, so it does not inherit the key.
    texts["decimal"] = model.typed(
        "decimal", str, None if {"samples", "known"} & top.entries.keys() else top.typed("decimal", str)
    )
    with model.blame():
        while True:
            try:
                return Command(
                    model.entries["command"], names, templates=templates, files=files, folder=folder, **texts
                )
            except UnusedInput as unused:
                if unused.name not in mentioned:
                    raise
                names = tuple(name for name in names if name != unused.name)


def coarse_of(top: Section, names: tuple[str, ...], folder: Path) -> Any:
    """Return the study's coarse model, or the path of an earlier model's journal or result, or None with neither."""
    if "coarse" not in top.entries:
        return None
    if not isinstance(top.entries["coarse"], str) and "values" in (table := top.child("coarse")).entries:
        table.allow(["values"], TOP_KEYS)
        return folder / portable_path(table.typed("values", str))
    if isinstance(model := model_of(top, names, folder, key="coarse"), ByHand):
        raise top.error("Give [coarse] a function, a command or a url; or values, the path of a journal.", "coarse")
    return model


def _listed_inputs(model: Section, names: tuple[str, ...], mentioned: Collection[str]) -> tuple[str, ...]:
    """Return the inputs that the [model] table lists. Raise if one is unknown, or if a study's input is unused."""
    listed = model.typed("inputs", tuple)
    for name in listed:
        if name not in names:
            raise model.error(f"There is no input {name!r}. {suggestion(name, names)}", "inputs")
    if unused := [name for name in names if name not in listed and name not in mentioned]:
        raise model.error(f"The input {unused[0]!r} is used neither by the model nor by a formula.", "inputs")
    return listed


def _text_or_table(model: Section, key: str) -> Any:
    """Return the entry at this key, which must be text, a table or a list, or None if it is absent."""
    return model.entries[key] if isinstance(model.entries.get(key), dict | list) else model.typed(key, str)
