"""The hooks as the first release printed them. Routers that have them must go on working."""

import secrets

from ..router import SESSION_ADDRESS
from .case import Case
from .suite import FOLDER


def hook(speaker: str, case: Case) -> str:
    """For the default ports and addresses."""
    if speaker.startswith("gobgp"):
        return _fill("gobgp.toml", SIDECAR=SESSION_ADDRESS if speaker != "gobgp" else "0.0.0.0")
    asn, password = case.member_asn or case.asn, secrets.token_hex(16)
    if speaker == "bird":
        return _fill("bird.conf", ASN=asn, PASSWORD=password)
    audiences = {asn: "internal"} | {
        side.asn: "customer" if side.relationship == "customer" else "uphill"
        for side in case.neighbors
        if not side.is_internal
    }
    exports = "".join(_fill(f"frr-{audiences[each]}.conf", ASN=each) for each in sorted(audiences))
    return _fill("frr.conf", ASN=asn, PASSWORD=password, EXPORTS=exports.rstrip())


def _fill(name: str, **values: object) -> str:
    text = (FOLDER / "released" / name).read_text()
    for key, value in values.items():
        text = text.replace(f"@{key}@", str(value))
    return text
