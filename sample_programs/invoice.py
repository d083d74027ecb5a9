"""Price an order and print its invoice."""

from dataclasses import dataclass, field
from decimal import ROUND_HALF_UP, Decimal

CENT = Decimal("0.01")
TAX_RATES = {"standard": Decimal("0.20"), "books": Decimal("0.05")}


class OrderError(Exception):
    """The order cannot be priced."""


@dataclass(frozen=True)
class Line:
    item: str
    quantity: int
    price: Decimal
    category: str = "standard"


@dataclass
class Invoice:
    number: int
    lines: list[Line] = field(default_factory=list)

    def add(self, item: str, quantity: int, price: str, category: str = "standard") -> None:
        if quantity <= 0:
            raise OrderError(f"cannot order {quantity} of {item}")
        if category not in TAX_RATES:
            raise OrderError(f"no tax rate for {category}")
        self.lines.append(Line(item, quantity, Decimal(price), category))

    def totals(self, offer: tuple[object, ...]) -> tuple[Decimal, Decimal]:
        net = tax = Decimal(0)
        for line in self.lines:
            amount = line.price * line.quantity - discount(line, offer)
            net += amount
            tax += amount * TAX_RATES[line.category]
        return net.quantize(CENT, ROUND_HALF_UP), tax.quantize(CENT, ROUND_HALF_UP)

    def render(self, offer: tuple[object, ...] = ()) -> str:
        net, tax = self.totals(offer)
        rows = [
            (f"{line.quantity} x {line.item}", line.price * line.quantity) for line in self.lines
        ]
        rows += [("Net, after offers", net), ("Tax", tax), ("Total", net + tax)]
        return "\n".join([f"Invoice {self.number}", *(f"  {a:<22}{b:>8}" for a, b in rows)])


def discount(line: Line, offer: tuple[object, ...]) -> Decimal:
    match offer:
        case ("percent", int(rate)):
            return line.price * line.quantity * rate / 100
        case ("one free in", int(size)) if line.quantity >= size:
            return line.price * (line.quantity // size)
        case _:
            return Decimal(0)


def main() -> None:
    invoice = Invoice(1042)
    invoice.add("Notebook", 7, "3.40")
    invoice.add("Field guide", 1, "18.99", "books")
    try:
        invoice.add("Pencil", 0, "0.80")
    except OrderError as error:
        print(f"Skipped: {error}")
    print(invoice.render(("one free in", 3)))


if __name__ == "__main__":
    main()
