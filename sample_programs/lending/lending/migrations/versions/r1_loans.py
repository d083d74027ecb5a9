"""Members, items and loans."""

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "members",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("name", sa.String, nullable=False),
        sa.Column("plan", sa.String, nullable=False),
        sa.Column("email", sa.String),
        sa.Column("guardian_id", sa.Integer, sa.ForeignKey("members.id")),
        sa.Column("expires", sa.Date),
        sa.Column("suspension", sa.String),
        sa.Column("owed_cents", sa.Integer, nullable=False),
    )
    op.create_table(
        "items",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("title", sa.String, nullable=False),
        sa.Column("kind", sa.String, nullable=False),
        sa.Column("audience", sa.String, nullable=False),
        sa.Column("condition", sa.String, nullable=False),
        sa.Column("price_cents", sa.Integer),
    )
    op.create_table(
        "loans",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("member_id", sa.Integer, sa.ForeignKey("members.id"), nullable=False),
        sa.Column("item_id", sa.Integer, sa.ForeignKey("items.id"), nullable=False),
        sa.Column("due", sa.Date, nullable=False),
        sa.Column("renewals", sa.Integer, nullable=False),
        sa.Column("returned", sa.Date),
    )
