"""Where the data lives, and how its tables come to be."""

import os
from pathlib import Path

from alembic import command
from alembic.config import Config
from sqlalchemy import Engine, create_engine


def connect() -> Engine:
    return create_engine(os.environ.get("LENDING_DATABASE", "sqlite:///lending.db"))


def migrate() -> None:
    config = Config()
    config.set_main_option("script_location", str(Path(__file__).with_name("migrations")))
    command.upgrade(config, "head")
