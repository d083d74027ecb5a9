from alembic import context
from lending.database import connect
from lending.models import Record

with connect().begin() as connection:
    context.configure(connection=connection, target_metadata=Record.metadata)
    context.run_migrations()
