"""A program with every kind of site. Never change it."""


def rule_0(order):
    if order.owner_0 is None:
        raise ValueError(order.reason_0)
    if order.kind_0 == "rush":
        order.hurry_0()
    else:
        order.wait_0()
    if order.gift_0:
        order.wrap_0()
    return order.total_0


def rule_1(order):
    if order.owner_1 is None:
        raise ValueError(order.reason_1)
    if order.kind_1 == "rush":
        order.hurry_1()
    else:
        order.wait_1()
    if order.gift_1:
        order.wrap_1()
    return order.total_1


def rule_2(order):
    if order.owner_2 is None:
        raise ValueError(order.reason_2)
    if order.kind_2 == "rush":
        order.hurry_2()
    else:
        order.wait_2()
    if order.gift_2:
        order.wrap_2()
    return order.total_2


def rule_3(order):
    if order.owner_3 is None:
        raise ValueError(order.reason_3)
    if order.kind_3 == "rush":
        order.hurry_3()
    else:
        order.wait_3()
    if order.gift_3:
        order.wrap_3()
    return order.total_3


def rule_4(order):
    if order.owner_4 is None:
        raise ValueError(order.reason_4)
    if order.kind_4 == "rush":
        order.hurry_4()
    else:
        order.wait_4()
    if order.gift_4:
        order.wrap_4()
    return order.total_4


def rule_5(order):
    if order.owner_5 is None:
        raise ValueError(order.reason_5)
    if order.kind_5 == "rush":
        order.hurry_5()
    else:
        order.wait_5()
    if order.gift_5:
        order.wrap_5()
    return order.total_5


def rule_6(order):
    if order.owner_6 is None:
        raise ValueError(order.reason_6)
    if order.kind_6 == "rush":
        order.hurry_6()
    else:
        order.wait_6()
    if order.gift_6:
        order.wrap_6()
    return order.total_6


def rule_7(order):
    if order.owner_7 is None:
        raise ValueError(order.reason_7)
    if order.kind_7 == "rush":
        order.hurry_7()
    else:
        order.wait_7()
    if order.gift_7:
        order.wrap_7()
    return order.total_7


def rule_8(order):
    if order.owner_8 is None:
        raise ValueError(order.reason_8)
    if order.kind_8 == "rush":
        order.hurry_8()
    else:
        order.wait_8()
    if order.gift_8:
        order.wrap_8()
    return order.total_8


def rule_9(order):
    if order.owner_9 is None:
        raise ValueError(order.reason_9)
    if order.kind_9 == "rush":
        order.hurry_9()
    else:
        order.wait_9()
    if order.gift_9:
        order.wrap_9()
    return order.total_9


def rule_10(order):
    if order.owner_10 is None:
        raise ValueError(order.reason_10)
    if order.kind_10 == "rush":
        order.hurry_10()
    else:
        order.wait_10()
    if order.gift_10:
        order.wrap_10()
    return order.total_10


def rule_11(order):
    if order.owner_11 is None:
        raise ValueError(order.reason_11)
    if order.kind_11 == "rush":
        order.hurry_11()
    else:
        order.wait_11()
    if order.gift_11:
        order.wrap_11()
    return order.total_11


def rule_12(order):
    if order.owner_12 is None:
        raise ValueError(order.reason_12)
    if order.kind_12 == "rush":
        order.hurry_12()
    else:
        order.wait_12()
    if order.gift_12:
        order.wrap_12()
    return order.total_12


def rule_13(order):
    if order.owner_13 is None:
        raise ValueError(order.reason_13)
    if order.kind_13 == "rush":
        order.hurry_13()
    else:
        order.wait_13()
    if order.gift_13:
        order.wrap_13()
    return order.total_13


def rule_14(order):
    if order.owner_14 is None:
        raise ValueError(order.reason_14)
    if order.kind_14 == "rush":
        order.hurry_14()
    else:
        order.wait_14()
    if order.gift_14:
        order.wrap_14()
    return order.total_14


def rule_15(order):
    if order.owner_15 is None:
        raise ValueError(order.reason_15)
    if order.kind_15 == "rush":
        order.hurry_15()
    else:
        order.wait_15()
    if order.gift_15:
        order.wrap_15()
    return order.total_15


def rule_16(order):
    if order.owner_16 is None:
        raise ValueError(order.reason_16)
    if order.kind_16 == "rush":
        order.hurry_16()
    else:
        order.wait_16()
    if order.gift_16:
        order.wrap_16()
    return order.total_16


def rule_17(order):
    if order.owner_17 is None:
        raise ValueError(order.reason_17)
    if order.kind_17 == "rush":
        order.hurry_17()
    else:
        order.wait_17()
    if order.gift_17:
        order.wrap_17()
    return order.total_17


def rule_18(order):
    if order.owner_18 is None:
        raise ValueError(order.reason_18)
    if order.kind_18 == "rush":
        order.hurry_18()
    else:
        order.wait_18()
    if order.gift_18:
        order.wrap_18()
    return order.total_18


def rule_19(order):
    if order.owner_19 is None:
        raise ValueError(order.reason_19)
    if order.kind_19 == "rush":
        order.hurry_19()
    else:
        order.wait_19()
    if order.gift_19:
        order.wrap_19()
    return order.total_19


def rule_20(order):
    if order.owner_20 is None:
        raise ValueError(order.reason_20)
    if order.kind_20 == "rush":
        order.hurry_20()
    else:
        order.wait_20()
    if order.gift_20:
        order.wrap_20()
    return order.total_20


def rule_21(order):
    if order.owner_21 is None:
        raise ValueError(order.reason_21)
    if order.kind_21 == "rush":
        order.hurry_21()
    else:
        order.wait_21()
    if order.gift_21:
        order.wrap_21()
    return order.total_21


def rule_22(order):
    if order.owner_22 is None:
        raise ValueError(order.reason_22)
    if order.kind_22 == "rush":
        order.hurry_22()
    else:
        order.wait_22()
    if order.gift_22:
        order.wrap_22()
    return order.total_22


def rule_23(order):
    if order.owner_23 is None:
        raise ValueError(order.reason_23)
    if order.kind_23 == "rush":
        order.hurry_23()
    else:
        order.wait_23()
    if order.gift_23:
        order.wrap_23()
    return order.total_23
