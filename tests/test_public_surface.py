"""Released names, arguments, defaults and flags. Lines may be added to the list, never changed."""

import dataclasses
import inspect
import re
from pathlib import Path

import fmgd_torch
from fmgd_torch.cli import COMMANDS
from fmgd_torch.datasets.tables.options import TableOptions
from fmgd_torch.glm import theory
from fmgd_torch.packs.reading.loader import PackedLoader
from fmgd_torch.paper.catdog.classifier import load_classifier

ROOT = Path(__file__).parents[1]
PUBLIC = {
    **{name: getattr(fmgd_torch, name) for name in fmgd_torch.__all__},
    **{f"theory.{name}": getattr(theory, name) for name in theory.__all__},
    "catdog.load_classifier": load_classifier,
}


def arguments(name, function):
    yield f"{name}()"
    # `rebuilt` is only for frameworks that copy a loader, so it is not public.
    hidden = ("self", "rebuilt")
    parameters = [
        p for p in inspect.signature(function).parameters.values() if p.name not in hidden
    ]
    for place, parameter in enumerate(parameters):
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        where = place if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else "keyword"
        yield f"{name}({parameter.name}{default}) {where}"


def members(name, cls):
    # The dataclasses are results, which users read and do not build, so only the fields count.
    if dataclasses.is_dataclass(cls):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(cls))
    elif not issubclass(cls, Exception) and cls is not PackedLoader:
        yield from arguments(name, cls.__init__)
    for base in (base for base in cls.__mro__ if base.__module__.startswith("fmgd_torch")):
        for attribute in (a for a in vars(base) if not a.startswith("_")):
            value = getattr(cls, attribute)
            if callable(value):
                yield from arguments(f"{name}.{attribute}", value)
            elif value.__doc__ != "The source's." or "sampler" in attribute:
                # The docstring "The source's." marks a property that FixedLoader forwards from the
                # wrapped DataLoader. Those are torch's API and are left out, except `sampler` and
                # `batch_sampler`, for which FixedLoader returns objects of its own.
                yield f"{name}.{attribute}"


def flags(prefix, settings):
    for field in dataclasses.fields(settings):
        if dataclasses.is_dataclass(field.default_factory):
            yield from flags(prefix, field.default_factory)
        elif field.default is dataclasses.MISSING:
            yield f"{prefix} {field.name.upper()}"
        else:
            yield f"{prefix} --{field.name.replace('_', '-')} {field.default}".replace("\\", "/")


def surface():
    lines = set()
    for name, value in {**PUBLIC, "PackedShardDataset.loader()": PackedLoader}.items():
        lines |= {name, *(members if inspect.isclass(value) else arguments)(name, value)}
    lines |= {f"fit({field.name}) keyword" for field in dataclasses.fields(TableOptions)}
    for name, (command, _) in COMMANDS.items():
        lines |= set(flags(f"fmgd {name}", command))
    return sorted(lines)


def test_is_as_released():
    assert surface() == (ROOT / "tests/public_surface.txt").read_text().splitlines()


def test_every_name_is_in_the_reference():
    words = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text(encoding="utf-8")))
    assert {name.split(".")[-1] for name in PUBLIC} <= words
