"""Starts the plant agent from its config file."""

import asyncio
from pathlib import Path
from typing import Any

from agents.config import validate
from agents.plant.agent import PlantAgent
from agents.plant.config import PlantConfig
from agents.plant.supervisor import PipeSupervisor
from broker.mqtt import MqttLink


async def serve_plant(table: dict[str, Any], path: Path, parent: asyncio.Queue[str] | None) -> None:
    config = validate(PlantConfig, table, path)
    supervisor = None if parent is None else PipeSupervisor(parent)
    await PlantAgent(config, MqttLink(config.field_link), supervisor).run()
