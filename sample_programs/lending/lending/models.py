"""The tables."""

from datetime import date

from sqlalchemy import ForeignKey
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship


class Record(DeclarativeBase):
    id: Mapped[int] = mapped_column(primary_key=True)


class Member(Record):
    __tablename__ = "members"

    name: Mapped[str]
    plan: Mapped[str]
    email: Mapped[str | None]
    guardian_id: Mapped[int | None] = mapped_column(ForeignKey("members.id"))
    expires: Mapped[date | None]
    suspension: Mapped[str | None]
    owed_cents: Mapped[int] = mapped_column(default=0)

    guardian: Mapped["Member | None"] = relationship(remote_side="Member.id")
    loans: Mapped[list["Loan"]] = relationship(back_populates="member")
    holds: Mapped[list["Hold"]] = relationship(back_populates="member")

    def open_loans(self) -> list["Loan"]:
        return [loan for loan in self.loans if loan.returned is None]

    def payer(self) -> "Member":
        if self.guardian is None:
            return self
        return self.guardian


class Item(Record):
    __tablename__ = "items"

    title: Mapped[str]
    kind: Mapped[str]
    audience: Mapped[str]
    condition: Mapped[str] = mapped_column(default="good")
    price_cents: Mapped[int | None]

    loans: Mapped[list["Loan"]] = relationship(back_populates="item", order_by="Loan.id")
    queue: Mapped[list["Hold"]] = relationship(
        back_populates="item", order_by="Hold.id", cascade="all, delete-orphan"
    )

    def current_loan(self) -> "Loan | None":
        if self.loans and self.loans[-1].returned is None:
            return self.loans[-1]
        return None


class Loan(Record):
    __tablename__ = "loans"

    member_id: Mapped[int] = mapped_column(ForeignKey("members.id"))
    item_id: Mapped[int] = mapped_column(ForeignKey("items.id"))
    due: Mapped[date]
    renewals: Mapped[int] = mapped_column(default=0)
    returned: Mapped[date | None]

    member: Mapped[Member] = relationship(back_populates="loans")
    item: Mapped[Item] = relationship(back_populates="loans")


class Hold(Record):
    __tablename__ = "holds"

    member_id: Mapped[int] = mapped_column(ForeignKey("members.id"))
    item_id: Mapped[int] = mapped_column(ForeignKey("items.id"))
    collect_by: Mapped[date | None]

    member: Mapped[Member] = relationship(back_populates="holds")
    item: Mapped[Item] = relationship(back_populates="queue")
