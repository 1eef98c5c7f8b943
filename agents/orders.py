"""The operator's standing orders, kept on disk so that a restart does not undo them."""

import json
import logging
import os
from dataclasses import asdict
from pathlib import Path

from pydantic import TypeAdapter

from agents.config import CONFIG_VERSION, ConfigError, read_table
from agents.control.signals import Orders

log = logging.getLogger(__name__)


def load_orders(path: Path | None, default: Orders) -> Orders:
    if path is None or not path.exists():
        return default
    try:
        return TypeAdapter(Orders).validate_python(read_table(path))
    except ValueError:
        # Guessing could start a pump that someone has switched off to work on.
        raise ConfigError(
            f"{path}: the saved orders cannot be read. Delete the file to start in "
            f"{default.mode} mode."
        ) from None


def save_orders(path: Path | None, orders: Orders) -> None:
    if path is None:
        return
    draft = path.with_name(path.name + ".new")
    try:
        with draft.open("w", encoding="utf-8") as file:
            json.dump({"version": CONFIG_VERSION, **asdict(orders)}, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        log.error("%s: the order is obeyed, but a restart will lose it: %s", path, error.strerror)
