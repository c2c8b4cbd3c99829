"""SNMPv2c traps, laid out as `deploy/snmp/FAREND-MIB.txt` declares them."""

import asyncio
import time
from importlib.util import find_spec
from typing import Annotated, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from farend_collector.alarms.notifier import DeliveryError, Notice, Receiver

_SYS_UP_TIME = "1.3.6.1.2.1.1.3.0"
_SNMP_TRAP_OID = "1.3.6.1.6.3.1.1.4.1.0"
_STARTED_S = time.monotonic()


class TrapReceiver(Receiver):
    host: Annotated[str, Field(pattern=r"^[\w:-]{1,63}(\.[\w-]{1,63})*\.?$", max_length=253)]
    port: Annotated[int, Field(ge=1, le=65_535)] = 162
    community: SecretStr = SecretStr("public")
    base_oid: str = "1.3.6.1.4.1.8072.9999.9999.1"
    """Under Net-SNMP's arc for local use, since Farend has no enterprise number."""

    @field_validator("base_oid")
    @classmethod
    def _is_an_oid(cls, text: str) -> str:
        oid = text.removeprefix(".")
        if not oid.startswith("1.3.") or not all(arc.isdecimal() for arc in oid.split(".")):
            raise ValueError("write it as numbers and dots, like 1.3.6.1.4.1.32473.1")
        return oid

    @model_validator(mode="after")
    def _can_encode(self) -> Self:
        if find_spec("pysnmp") is None:
            raise ValueError("SNMP traps need an extra: pip install 'farend[snmp]'")
        return self

    @property
    def address(self) -> str:
        return f"{self.host}:{self.port}"

    @property
    def label(self) -> str:
        return f"the SNMP manager at {self.address}"

    async def send(self, notice: Notice) -> None:
        datagram = await asyncio.to_thread(self._encode, notice)
        try:
            transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
                asyncio.DatagramProtocol, remote_addr=(self.host, self.port)
            )
        except OSError as error:
            raise DeliveryError(str(error)) from None
        transport.sendto(datagram)
        transport.close()

    def _encode(self, notice: Notice) -> bytes:
        # Imported here because the extra is optional.
        from pyasn1.codec.ber import encoder
        from pysnmp.proto.api import v2c

        alarm = notice.alarm
        trap = 1 if notice.type == "alarm.raised" else 2
        objects = [
            v2c.OctetString(alarm.id.encode()),
            v2c.OctetString(alarm.channel.encode()),
            v2c.OctetString((alarm.point or "").encode()),
            v2c.OctetString(alarm.kind.encode()),
            v2c.Integer(alarm.severity.rank),
            v2c.OctetString(alarm.message.encode()),
            v2c.OctetString(notice.model_dump(mode="json")["timestamp"].encode()),
        ]
        if alarm.title:
            objects.append(v2c.OctetString(alarm.title.encode()))
        pdu = v2c.TrapPDU()
        v2c.apiTrapPDU.set_defaults(pdu)
        v2c.apiTrapPDU.set_varbinds(
            pdu,
            [
                (_SYS_UP_TIME, v2c.TimeTicks(int((time.monotonic() - _STARTED_S) * 100) % 2**32)),
                (_SNMP_TRAP_OID, v2c.ObjectIdentifier(f"{self.base_oid}.0.{trap}")),
                *((f"{self.base_oid}.1.{n}.0", value) for n, value in enumerate(objects, 1)),
            ],
        )
        message = v2c.Message()
        v2c.apiMessage.set_defaults(message)
        v2c.apiMessage.set_community(message, self.community.get_secret_value().encode())
        v2c.apiMessage.set_pdu(message, pdu)
        return bytes(encoder.encode(message))
