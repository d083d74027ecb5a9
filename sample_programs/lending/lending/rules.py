"""Who may borrow what, and for how long."""

from datetime import date, timedelta

from lending.models import Item, Loan, Member

MOST_DEBT_CENTS = 1000
MOST_HOLDS = 5
MOST_RENEWALS = 2


class Refused(Exception):
    """The library's rules forbid it."""


def loan_limit(member: Member) -> int:
    if member.plan == "staff":
        return 30
    if member.guardian is not None:
        return 3
    return 12 if member.plan == "student" else 8


def loan_days(member: Member, item: Item) -> int:
    if item.kind == "equipment":
        return 3
    if item.kind == "film" or item.kind == "magazine":
        return 7
    if item.queue:
        return 14
    return 42 if member.plan == "student" else 21


def due_date(member: Member, item: Item, start: date) -> date:
    due = start + timedelta(loan_days(member, item))
    if member.expires is not None:
        due = min(due, member.expires)
    if due.isoweekday() == 7:  # The desk is shut on Sundays.
        return due + timedelta(1)
    return due


def check_standing(member: Member, today: date) -> None:
    if member.suspension is not None:
        raise Refused(f"the card is suspended: {member.suspension}")
    if member.expires is not None and member.expires < today:
        raise Refused("the card has expired")
    if member.payer().owed_cents > MOST_DEBT_CENTS:
        raise Refused("the fines must be paid first")
    if any(loan.due < today for loan in member.open_loans()):
        raise Refused("an overdue item must come back first")


def check_suitable(member: Member, item: Item) -> None:
    if item.condition == "lost":
        raise Refused("the item is lost")
    if item.kind == "reference" and member.plan != "staff":
        raise Refused("reference works stay in the building")
    if member.plan == "child":
        if item.audience == "adults":
            raise Refused("the item is for adults")
        if item.kind == "equipment":
            raise Refused("a guardian must borrow equipment")


def check_loan(member: Member, item: Item) -> None:
    if item.current_loan() is not None:
        raise Refused("the item is on loan")
    if item.condition == "damaged":
        raise Refused("the item is being repaired")
    if item.queue and item.queue[0].member is not member:
        raise Refused("the item is held for another member")
    if len(member.open_loans()) >= loan_limit(member):
        raise Refused("the card is full")


def check_renewal(loan: Loan) -> None:
    if loan.returned is not None:
        raise Refused("the loan has ended")
    if loan.item.queue:
        raise Refused("another member is waiting")
    if loan.item.kind == "equipment":
        raise Refused("equipment must be inspected between loans")
    if loan.renewals >= MOST_RENEWALS and loan.member.plan != "staff":
        raise Refused("the loan cannot be renewed again")


def check_hold(member: Member, item: Item) -> None:
    loan = item.current_loan()
    if loan is None:
        if not item.queue and item.condition != "damaged":
            raise Refused("the item is on the shelf")
    elif loan.member is member:
        raise Refused("the member has the item")
    if any(hold.member is member for hold in item.queue):
        raise Refused("the member is in the queue")
    if len(member.holds) >= MOST_HOLDS:
        raise Refused("the member has too many holds")
