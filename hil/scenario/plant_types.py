"""The `[plant]` table: one of our plants, a user's class, or an FMU."""

import pkgutil
import re
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module

import hil.plants
from hil.plant import Plant
from hil.scenario.file_schema import PlantTable
from rt.app.block_types import BlockTypes, blocks_in
from rt.config.settings import FindFile, read_settings, settable
from rt.core.errors import InputError, located, suggest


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
    known = settable(cls.declarations)
    for key in table.others:
        if key not in known:
            is_port = key in cls.declarations
            ending = "; drive it from [stimulus]" if is_port else suggest(key, [*known, "step"])
            raise InputError(f"plant: '{key}' is not a parameter of {table.type}{ending}")
    return partial(cls, **read_settings(known, table.others, "plant", find_file))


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
    module = BlockTypes(find_file).module(place)
    plants = {key: cls for key, cls in blocks_in(module).items() if issubclass(cls, Plant)}
    if class_name in plants:
        return plants[class_name]
    if hasattr(module, class_name):
        raise InputError(f"'{class_name}' is not a subclass of hil.Plant with a step method")
    raise InputError(f"{place} has no plant '{class_name}'{suggest(class_name, plants)}")
