"""What clients send."""

from typing import Literal, Self

from pydantic import BaseModel, Field, field_validator, model_validator


class NewMember(BaseModel):
    name: str = Field(min_length=1)
    plan: Literal["adult", "child", "student", "staff"] = "adult"
    email: str | None = None
    guardian_id: int | None = None

    @field_validator("email")
    @classmethod
    def tidy_email(cls, address: str | None) -> str | None:
        if address is None:
            return None
        if "@" not in address:
            raise ValueError("an address needs an @")
        return address.strip().lower()

    @model_validator(mode="after")
    def check_contact(self) -> Self:
        if self.plan == "child":
            if self.guardian_id is None:
                raise ValueError("a child needs a guardian")
        elif self.email is None:
            raise ValueError("an adult needs an address for reminders")
        return self


class NewItem(BaseModel):
    title: str = Field(min_length=1)
    kind: Literal["book", "magazine", "film", "equipment", "reference"] = "book"
    audience: Literal["all", "children", "adults"] = "all"
    price_cents: int | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def check_price(self) -> Self:
        if self.kind == "equipment" and self.price_cents is None:
            raise ValueError("equipment needs a price, in case it is lost")
        return self


class Claim(BaseModel):
    member_id: int
    item_id: int


class Return(BaseModel):
    condition: Literal["good", "worn", "damaged", "lost"] = "good"


class Payment(BaseModel):
    cents: int = Field(gt=0)
