"""What happens at the desk on one day."""

from dataclasses import dataclass
from datetime import date, timedelta
from typing import TypeVar

from sqlalchemy.orm import Session

from lending import fees, rules
from lending.models import Hold, Item, Loan, Member, Record

Found = TypeVar("Found", bound=Record)
COLLECTION_TIME = timedelta(7)


class Unknown(Exception):
    """No record has that number."""


@dataclass
class Desk:
    session: Session
    today: date

    def find(self, table: type[Found], number: int) -> Found:
        record = self.session.get(table, number)
        if record is None:
            raise Unknown(f"no {table.__name__.lower()} {number}")
        return record

    def save(self, record: Found) -> Found:
        self.session.add(record)
        self.session.commit()
        return record

    def enrol(self, member: Member) -> Member:
        if member.guardian_id is not None:
            guardian = self.find(Member, member.guardian_id)
            if guardian.plan == "child":
                raise rules.Refused("a guardian must be an adult")
        member.expires = None if member.plan == "staff" else self.today + timedelta(365)
        member.owed_cents = fees.yearly_fee(member)
        return self.save(member)

    def lend(self, member: Member, item: Item) -> Loan:
        self.advance_queue(item)
        rules.check_standing(member, self.today)
        rules.check_suitable(member, item)
        rules.check_loan(member, item)
        if item.queue:
            item.queue.pop(0)
        due = rules.due_date(member, item, self.today)
        return self.save(Loan(member=member, item=item, due=due))

    def renew(self, loan: Loan) -> Loan:
        rules.check_renewal(loan)
        rules.check_standing(loan.member, self.today)
        loan.due = rules.due_date(loan.member, loan.item, loan.due)
        loan.renewals += 1
        return self.save(loan)

    def take_back(self, loan: Loan, condition: str) -> int:
        if loan.returned is not None:
            raise rules.Refused("the item is back already")
        charge = fees.return_charge(loan, condition, self.today)
        loan.member.payer().owed_cents += charge
        loan.returned, loan.item.condition = self.today, condition
        if condition == "lost":
            loan.item.queue.clear()
            if loan.item.kind == "equipment":
                loan.member.payer().suspension = "lost equipment"
        else:
            self.advance_queue(loan.item)
        self.save(loan)
        return charge

    def hold(self, member: Member, item: Item) -> Hold:
        rules.check_standing(member, self.today)
        rules.check_suitable(member, item)
        rules.check_hold(member, item)
        return self.save(Hold(member=member, item=item))

    def pay(self, member: Member, cents: int) -> Member:
        if cents > member.owed_cents:
            raise rules.Refused("that is more than is owed")
        member.owed_cents -= cents
        if member.owed_cents == 0:
            member.suspension = None
        return self.save(member)

    def advance_queue(self, item: Item) -> None:
        """Give the first in the queue a week to collect the item, and then try the next."""
        if item.current_loan() is not None or item.condition == "damaged":
            return
        while item.queue:
            first = item.queue[0]
            if first.collect_by is None:
                first.collect_by = self.today + COLLECTION_TIME
            if first.collect_by >= self.today:
                return
            item.queue.pop(0)
