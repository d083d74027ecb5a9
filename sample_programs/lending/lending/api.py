"""The desk, over HTTP."""

from collections.abc import Callable, Iterator
from datetime import date
from typing import Annotated

from fastapi import APIRouter, Depends, FastAPI, Request
from fastapi.responses import JSONResponse
from sqlalchemy.orm import Session

from lending import notices, schemas
from lending.database import connect
from lending.desk import Desk, Unknown
from lending.models import Item, Loan, Member
from lending.rules import Refused


def open_desk(request: Request) -> Iterator[Desk]:
    with Session(request.app.state.engine) as session:
        yield Desk(session, request.app.state.calendar())


OpenDesk = Annotated[Desk, Depends(open_desk)]
router = APIRouter()


@router.post("/members", status_code=201)
def enrol(new: schemas.NewMember, desk: OpenDesk) -> dict[str, int]:
    return {"id": desk.enrol(Member(**new.model_dump())).id}


@router.get("/members/{number}/notices")
def read_notices(number: int, desk: OpenDesk) -> list[str]:
    return notices.notices(desk.find(Member, number), desk.today)


@router.post("/members/{number}/payments")
def pay(number: int, payment: schemas.Payment, desk: OpenDesk) -> dict[str, int]:
    return {"owed_cents": desk.pay(desk.find(Member, number), payment.cents).owed_cents}


@router.post("/items", status_code=201)
def acquire(new: schemas.NewItem, desk: OpenDesk) -> dict[str, int]:
    return {"id": desk.save(Item(**new.model_dump())).id}


@router.get("/items/{number}")
def look_up(number: int, desk: OpenDesk) -> dict[str, str]:
    item = desk.find(Item, number)
    return {"title": item.title, "availability": notices.availability(item)}


@router.post("/loans", status_code=201)
def lend(claim: schemas.Claim, desk: OpenDesk) -> dict[str, int | date]:
    loan = desk.lend(desk.find(Member, claim.member_id), desk.find(Item, claim.item_id))
    return {"id": loan.id, "due": loan.due}


@router.post("/loans/{number}/renewal")
def renew(number: int, desk: OpenDesk) -> dict[str, date]:
    return {"due": desk.renew(desk.find(Loan, number)).due}


@router.post("/loans/{number}/return")
def take_back(number: int, found: schemas.Return, desk: OpenDesk) -> dict[str, int]:
    return {"charge_cents": desk.take_back(desk.find(Loan, number), found.condition)}


@router.post("/holds", status_code=201)
def hold(claim: schemas.Claim, desk: OpenDesk) -> dict[str, int]:
    return {"id": desk.hold(desk.find(Member, claim.member_id), desk.find(Item, claim.item_id)).id}


async def explain(request: Request, error: Exception) -> JSONResponse:
    return JSONResponse({"detail": str(error)}, 404 if isinstance(error, Unknown) else 409)


def create_app(calendar: Callable[[], date] = date.today) -> FastAPI:
    app = FastAPI(title="Lending", exception_handlers={Refused: explain, Unknown: explain})
    app.state.engine, app.state.calendar = connect(), calendar
    app.include_router(router)
    return app
