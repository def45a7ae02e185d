"""Teaches schemathesis the document's four formats, whose checksums and bytes no schema can state."""

import base64
import os

import schemathesis
from hypothesis import strategies


def psbt_spending(txid: bytes) -> str:
    """Of one input, and one empty output."""
    transaction = b"\x02\0\0\0\x01" + txid + bytes(9) + b"\x01" + bytes(13)
    return base64.b64encode(b"psbt\xff\x01\0" + bytes([len(transaction)]) + transaction + bytes(3)).decode()


letters = strategies.characters(categories=["L", "N", "P", "S"])
schemathesis.openapi.format("payout-id", strategies.text(letters, min_size=1, max_size=32))
schemathesis.openapi.format("transfer-id", strategies.text(letters, min_size=1, max_size=29))
schemathesis.openapi.format("bitcoin-address", strategies.sampled_from(os.environ["ADDRESSES"].split()))
schemathesis.openapi.format("psbt", strategies.binary(min_size=32, max_size=32).map(psbt_spending))
