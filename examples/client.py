#!/usr/bin/env python3
"""Submits withdrawals to payoutd, and follows each until it is final or cancelled.

    export PAYOUTD_TOKEN=$(payoutd token create backend --role submit)
    examples/client.py http://127.0.0.1:8340 withdrawals.csv

The file has the columns id, address and amount_sat. It is safe to stop this at any point and run it
again, because payoutd never pays an id twice. It needs Python 3.10 and nothing else.
"""

import argparse
import csv
import json
import os
import sys
import time
from collections.abc import Iterator
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.request import Request, urlopen

Json = dict[str, Any]


class Refused(Exception):
    """payoutd refused the request, and would refuse the same one again."""

    def __init__(self, status: int, body: str) -> None:
        super().__init__(f"{status} {body}")
        self.status = status


class Payoutd:
    def __init__(self, url: str, token: str) -> None:
        self.url = url.rstrip("/")
        self.headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}

    def call(self, path: str, body: Json | None = None) -> Any:
        """Repeats the request until it has an answer. A lost answer never means that nothing was queued."""
        request = Request(self.url + path, None if body is None else json.dumps(body).encode(), self.headers)
        delay = 0.25
        while True:
            try:
                with urlopen(request, timeout=30) as response:
                    return json.load(response)
            except HTTPError as error:
                if error.code < 500 and error.code not in (408, 429):
                    raise Refused(error.code, error.read().decode(errors="replace")) from None
                print(f"{error}; trying again", file=sys.stderr)
            except (OSError, HTTPException) as error:
                print(f"{error}; trying again", file=sys.stderr)
            time.sleep(delay)
            delay = min(2 * delay, 30)

    def submit(self, payout_id: str, address: str, amount_sat: int) -> Json:
        """Returns the payout as it stands now, also if it was submitted before."""
        payout: Json = self.call("/v1/payouts", {"id": payout_id, "address": address, "amount_sat": amount_sat})
        return payout

    def last_event(self) -> int:
        newest = self.call("/v1/events?order=newest&limit=1")
        return int(newest[0]["seq"]) if newest else 0

    def events(self, after: int) -> Iterator[Json]:
        """Never ends. A real backend stores each `seq` in the same commit as what it did about the event."""
        while True:
            page = self.call(f"/v1/events?after={after}")
            for event in page:
                yield event
                after = event["seq"]
            if not page:
                time.sleep(1)


def report(payout_id: str, news: Json) -> bool:
    """Prints how a payout stands, and says whether it is over. Its txid can change until then."""
    state = "final" if news["is_final"] else news["state"]
    print(payout_id, state, news["txid"] or "-", flush=True)
    return state in ("final", "cancelled")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("url")
    parser.add_argument("file", type=argparse.FileType(encoding="utf-8-sig"))
    arguments = parser.parse_args()
    if "PAYOUTD_TOKEN" not in os.environ:
        parser.error("set PAYOUTD_TOKEN to a token with the role submit")
    try:
        rows = [(row["id"], row["address"], int(row["amount_sat"])) for row in csv.DictReader(arguments.file)]
    except (KeyError, TypeError, ValueError) as error:
        parser.error(f"every row needs an id, an address and a whole amount_sat ({error})")
    payoutd = Payoutd(arguments.url, os.environ["PAYOUTD_TOKEN"])

    # The place in the log is taken first, so that no event falls between submitting and following.
    after, pending, refusals = payoutd.last_event(), set(), 0
    for payout_id, address, amount_sat in rows:
        try:
            if not report(payout_id, payoutd.submit(payout_id, address, amount_sat)):
                pending.add(payout_id)
        except Refused as refusal:
            if refusal.status not in (409, 422):
                raise
            print(f"{payout_id} was refused: {refusal}", file=sys.stderr)
            refusals += 1

    events = payoutd.events(after)
    while pending:
        event = next(events)
        if event["payout_id"] in pending and report(event["payout_id"], event):
            pending.remove(event["payout_id"])
    return 1 if refusals else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except Refused as refusal:
        sys.exit(f"payoutd refused: {refusal}")
