"""A backend's day, through the generated client alone. The chain is the judge."""

from datetime import datetime, timedelta, timezone

from payoutd_client import AuthenticatedClient, models
from payoutd_client.api.batches import bump_batch, consolidate, get_batch, list_batches, recall_batch
from payoutd_client.api.payouts import (
    cancel_payout, get_payout, get_quote, list_payouts, set_priority, submit_payout, submit_payouts,
)
from payoutd_client.api.signing import list_psbts
from payoutd_client.api.steering import flush, pause, resume
from payoutd_client.api.watching import get_status, list_events
from stage import Stage, wait_until


def play(stage: Stage) -> None:
    client = AuthenticatedClient(
        stage.url, stage.token, raise_on_unexpected_status=True, httpx_args={"trust_env": False}
    )
    address = stage.recipient()
    queue(client, address)
    txid = send_and_raise(client, stage)
    assert stage.rpc("getreceivedbyaddress", address, 6, wallet="users") == 0.0005

    an_hour_ago = datetime.now(timezone(timedelta(hours=2))) - timedelta(hours=1)
    found = list_payouts.sync(client=client, address=address, since=an_hour_ago, order=models.Order.NEWEST)
    assert [payout.id for payout in found] == ["unwanted", "w/1"]
    assert (found[1].txid, found[1].metadata["account"]) == (txid, "A-17")
    assert get_status.sync(client=client).on_time_count == 1
    assert recall_batch.sync(1, client=client).error.code == "wrong_state"
    assert consolidate.sync(client=client, body=models.RateRequest(fee_rate=9000)).error.code == "wrong_state"
    assert list_psbts.sync(client=client) == []

    events = list_events.sync(client=client)
    wait_until("the webhooks are in", lambda: len(stage.webhooks) >= len(events))
    bodies = [models.WebhookBody.from_dict(body) for body in stage.webhooks[: len(events)]]
    assert [body.data for body in bodies] == events
    assert [body.data.txid for body in bodies if body.type_ == models.EventType.PAYOUT_FINAL] == [txid]


def queue(client: AuthenticatedClient, address: str) -> None:
    assert pause.sync(client=client).paused
    request = models.PayoutRequest.from_dict(
        {"id": "w/1", "address": address, "amount_sat": 50_000, "metadata": {"account": "A-17"}}
    )
    assert [submit_payout.sync_detailed(client=client, body=request).status_code for _ in range(2)] == [201, 200]
    unwanted = models.PayoutRequest(id="unwanted", address=address, amount_sat=1000)
    dust = models.PayoutRequest(id="dust", address=address, amount_sat=1)
    assert [item.index for item in submit_payouts.sync(client=client, body=[unwanted, dust]).error.items] == [1]
    submit_payouts.sync(client=client, body=[unwanted])
    assert cancel_payout.sync("unwanted", client=client).state == models.PayoutState.CANCELLED
    change = models.PriorityChange(priority=models.Priority.LOW)
    assert set_priority.sync("w/1", client=client, body=change).priority == models.Priority.LOW
    assert get_quote.sync(client=client, address=address).fee_rate == 5


def send_and_raise(client: AuthenticatedClient, stage: Stage) -> str:
    assert flush.sync(client=client).due == 1
    resume.sync(client=client)
    wait_until("it is sent", lambda: stage.rpc("getrawmempool"))
    [batch] = list_batches.sync(client=client)
    bumped = bump_batch.sync(batch.id, client=client, body=models.RateRequest(fee_rate=12.5))
    assert stage.rpc("getrawmempool") == [bumped.txid]
    assert [version.txid for version in get_batch.sync(batch.id, client=client).transactions] == [batch.txid, bumped.txid]
    stage.mine(6)
    wait_until("it is final", lambda: get_payout.sync("w/1", client=client).is_final)
    return bumped.txid
