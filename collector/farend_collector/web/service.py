"""The routes about the collector itself."""

from typing import Literal

from fastapi import APIRouter, HTTPException

from farend_collector.results import Answer
from farend_collector.store.database import Store
from farend_collector.store.tokens import Role
from farend_collector.web.access import ANONYMOUS, Reader
from farend_collector.web.health import STALLED_S, Vitals
from farend_collector.web.ingest import IngestHandler
from farend_collector.web.problems import PROBLEMS


class Health(Answer):
    status: Literal["ok"] = "ok"


class Access(Answer):
    name: str
    role: Role
    tokens_required: bool


def router(store: Store, handler: IngestHandler, vitals: Vitals) -> APIRouter:
    routes = APIRouter(tags=["service"], responses=PROBLEMS)

    @routes.options("/", include_in_schema=False)  # What HAProxy asks unless told otherwise.
    @routes.api_route("/healthz", methods=["HEAD", "OPTIONS"], include_in_schema=False)
    @routes.get("/healthz")
    def get_health() -> Health:
        """Whether the database answers and takes batches, and alarms are judged. Needs no token."""
        store.check()
        if handler.is_failing:
            raise HTTPException(503, "batches cannot be stored")
        if vitals.alarm_lag_s > STALLED_S:
            raise HTTPException(503, f"alarms have not been judged for {vitals.alarm_lag_s:.0f} s")
        return Health()

    @routes.get("/v1/access")
    async def get_access(caller: Reader) -> Access:
        """Whose token this is."""
        return Access(name=caller.name, role=caller.role, tokens_required=caller is not ANONYMOUS)

    return routes
