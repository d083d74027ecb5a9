"""A module that is small enough to compile in a moment."""

DISCOUNTS = {100: 20, 10: 5}


def price_in_cents(unit_price, quantity):
    total = unit_price * quantity
    for least, percent in DISCOUNTS.items():
        if quantity >= least:
            return total - total * percent // 100
    return total


def main():
    for quantity in (1, 10, 100):
        print(f"{quantity:>3} for {price_in_cents(250, quantity) / 100:.2f}")


if __name__ == "__main__":
    main()
