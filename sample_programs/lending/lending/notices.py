"""What the library tells its members."""

from datetime import date

from lending import fees
from lending.models import Hold, Item, Loan, Member


def money(cents: int) -> str:
    return f"{cents // 100}.{cents % 100:02}"


def availability(item: Item) -> str:
    if item.condition == "lost":
        return "missing"
    if item.condition == "damaged":
        return "in repair"
    loan = item.current_loan()
    if loan is not None:
        return f"due on {loan.due}"
    if item.queue:
        return "held"
    return "in the reading room" if item.kind == "reference" else "on the shelf"


def about_loan(loan: Loan, today: date) -> str:
    if loan.due == today:
        return f"{loan.item.title} is due today"
    if loan.due > today:
        return f"{loan.item.title} is due on {loan.due}"
    fine = fees.late_fine(loan, today)
    if fine:
        return f"{loan.item.title} is overdue; the fine is {money(fine)}"
    return f"{loan.item.title} is overdue"


def about_hold(hold: Hold, today: date) -> str:
    if hold.collect_by is None:
        return f"you are number {hold.item.queue.index(hold) + 1} for {hold.item.title}"
    if hold.collect_by < today:
        return f"your hold on {hold.item.title} has lapsed"
    return f"collect {hold.item.title} by {hold.collect_by}"


def about_card(member: Member, today: date) -> str:
    if member.suspension is not None:
        return f"your card is suspended: {member.suspension}"
    if member.expires is None:
        return "your card does not expire"
    if member.expires < today:
        return "your card has expired"
    if member.owed_cents:
        return f"you owe {money(member.owed_cents)}"
    return f"your card is valid until {member.expires}"


def notices(member: Member, today: date) -> list[str]:
    return [
        about_card(member, today),
        *(about_loan(loan, today) for loan in member.open_loans()),
        *(about_hold(hold, today) for hold in member.holds),
    ]
