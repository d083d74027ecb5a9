"""What things cost, in cents."""

from datetime import date

from lending.models import Item, Loan, Member

GRACE_DAYS = 2


def yearly_fee(member: Member) -> int:
    if member.plan == "adult":
        return 900
    return 400 if member.plan == "student" else 0


def replacement_cost(item: Item) -> int:
    if item.price_cents is None:
        return 500 if item.kind == "magazine" else 2000
    if item.condition == "worn":
        return item.price_cents // 2
    return item.price_cents


def daily_fine(item: Item) -> int:
    if item.kind == "equipment":
        return 300
    if item.audience == "children":
        return 10
    return 100 if item.kind == "film" else 25


def late_fine(loan: Loan, today: date) -> int:
    days = (today - loan.due).days
    if days <= GRACE_DAYS:
        return 0
    if loan.member.plan == "staff":
        return 0
    return min(days * daily_fine(loan.item), replacement_cost(loan.item))


def return_charge(loan: Loan, condition: str, today: date) -> int:
    if condition == "lost":
        return replacement_cost(loan.item)
    fine = late_fine(loan, today)
    if condition == "damaged":
        return fine + replacement_cost(loan.item) // 4
    return fine
