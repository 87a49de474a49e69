"""The `[plant]` table: one of our plants, a user's class, or an FMU."""

import pkgutil
import re
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import hil.plants
from hil.plant import Plant
from hil.scenario.file_schema import PlantTable
from rt.app.block_types import Catalog, blocks_in
from rt.config.quantities import read_param
from rt.core.declarations import FileParam, Param, ParamGroup
from rt.core.errors import InputError, located, suggest

FindFile = Callable[[str], Path]


@cache
def builtin_plants() -> dict[str, type[Plant]]:
    plants = {}
    for found in pkgutil.iter_modules(hil.plants.__path__):
        module = import_module(f"hil.plants.{found.name}")
        for name, cls in blocks_in(module).items():
            if issubclass(cls, Plant) and cls.__module__ == module.__name__:
                plants[re.sub("(?<=.)(?=[A-Z])", "_", name).lower()] = cls
    return plants


def read_plant(table: PlantTable, find_file: FindFile) -> Callable[..., Plant]:
    """What makes a fresh plant, given `seed`."""
    with located("plant.type"):
        cls = find_plant(table.type, find_file)
    known = [*cls.declared(Param), *cls.declared(ParamGroup), *cls.declared(FileParam)]
    settings: dict[str, Any] = {}
    for key, given in table.others.items():
        if key not in known:
            is_port = key in cls.declarations
            ending = "; drive it from [stimulus]" if is_port else suggest(key, [*known, "step"])
            raise InputError(f"plant: '{key}' is not a parameter of {table.type}{ending}")
        with located(f"plant.{key}"):
            settings[key] = _setting(cls.declarations[key], given, find_file)
    return partial(cls, **settings)


def find_plant(name: str, find_file: FindFile) -> type[Plant]:
    if name.lower().endswith(".fmu"):
        from hil.fmu import plant_of_fmu

        return plant_of_fmu(find_file(name))
    if name.endswith(".py"):
        raise InputError(f'name the class too, as in "{name}:MyPlant"')
    place, colon, class_name = name.rpartition(":")
    if not colon:
        if name not in builtin_plants():
            raise InputError(f"'{name}' is not a type of plant{suggest(name, builtin_plants())}")
        return builtin_plants()[name]
    module = Catalog(find_file).module(place)
    plants = {key: cls for key, cls in blocks_in(module).items() if issubclass(cls, Plant)}
    if class_name in plants:
        return plants[class_name]
    if hasattr(module, class_name):
        raise InputError(f"'{class_name}' is not a subclass of hil.Plant with a step method")
    raise InputError(f"{place} has no plant '{class_name}'{suggest(class_name, plants)}")


def _setting(declared: object, given: Any, find_file: FindFile) -> Any:
    if isinstance(declared, Param):
        return read_param(declared, declared.unit, given)
    if not isinstance(declared, ParamGroup):
        return find_file(str(given))
    members = declared.members
    if not isinstance(given, dict) or not all(isinstance(x, dict) for x in given.values()):
        raise InputError(f"write each entry as NAME = {{ {' = ..., '.join(members)} = ... }}")
    entries: dict[str, dict[str, Any]] = {name: {} for name in given}
    for name, entry in given.items():
        for key, value in entry.items():
            if key not in members:
                raise InputError(f"{name}: '{key}' is not a known key{suggest(key, members)}")
            with located(f"{name}.{key}"):
                entries[name][key] = _setting(members[key], value, find_file)
    return entries
