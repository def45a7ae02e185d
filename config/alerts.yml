# Prometheus alert rules. Scrape /metrics under the job name `payoutd`, with a read token.
# `payoutd status` names the payout or batch behind each, and the command that fixes it.
# `last_over_time` bridges failed scrapes, each of which would otherwise restart the wait in `for`.
groups:
  - name: payoutd-service
    rules:
      - alert: PayoutdDown
        expr: up{job="payoutd"} == 0 or last_over_time(payoutd_cycle_age_seconds[5m]) > 600
        for: 5m
        labels: { severity: page }
        annotations: { summary: "payoutd is not running cycles; see `journalctl -u payoutd`" }
      - alert: PayoutdNotScraped
        expr: absent(up{job="payoutd"})
        for: 5m
        labels: { severity: page }
        annotations: { summary: "Prometheus has no target for payoutd, so no other alert can fire" }
      - alert: PayoutdTargetVanished
        expr: (max_over_time(up{job="payoutd"}[1h]) unless up) and on (job) up
        for: 10m
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.instance }} is no longer a target; a standby may be gone" }
      - alert: PayoutdNoLeader
        expr: max_over_time(up{job="payoutd"}[2m]) == 1 unless on (instance) last_over_time(payoutd_leader[2m])
        for: 5m
        labels: { severity: page }
        annotations: { summary: "No daemon leads, so nothing is paid; see `payoutd status`" }
      - alert: PayoutdCannotPay
        expr: last_over_time(payoutd_node_up[5m]) == 0 or last_over_time(payoutd_trouble[5m]) == 1
        for: 10m
        labels: { severity: page }
        annotations: { summary: "payoutd cannot pay; `payoutd status` names the cause" }
      - alert: PayoutdNodeHasNoPeers
        expr: last_over_time(payoutd_warnings{kind="peers"}[5m]) > 0
        for: 10m
        labels: { severity: page }
        annotations: { summary: "The node has no peers, so nothing reaches a miner; check its network" }
      - alert: PayoutdOldTip
        expr: last_over_time(payoutd_warnings{kind="tip"}[5m]) > 0
        for: 10m
        labels: { severity: page }
        annotations: { summary: "The node's last block is old; check its peers, and the clock" }
      - alert: PayoutdClockStepped
        expr: last_over_time(payoutd_warnings{kind="clock"}[5m]) > 0
        labels: { severity: ticket }
        annotations: { summary: "The system clock stepped; check it with `timedatectl`" }
      - alert: PayoutdBrokenBlocklist
        expr: last_over_time(payoutd_warnings{kind="blocklist"}[5m]) > 0
        for: 2m
        labels: { severity: page }
        annotations: { summary: "The block-list is broken, missing or empty; run `payoutd check`" }
      - alert: PayoutdReloadFailed
        expr: last_over_time(payoutd_warnings{kind="settings"}[5m]) > 0
        for: 5m
        labels: { severity: ticket }
        annotations: { summary: "A reload failed, and a restart would too; run `payoutd check`" }
      - alert: PayoutdOtherWarning
        expr: last_over_time(payoutd_warnings{kind!~"peers|tip|clock|blocklist|settings|sweeps"}[5m]) > 0
        for: 30m
        labels: { severity: ticket }
        annotations: { summary: "payoutd warns of `{{ $labels.kind }}`; see `payoutd status`" }
      - alert: PayoutdLongPause
        expr: last_over_time(payoutd_paused_seconds[5m]) > 3600
        labels: { severity: page }
        annotations: { summary: "Payouts have been paused for over an hour; `payoutd resume` ends that" }
      - alert: PayoutdWebhookBehind
        expr: last_over_time(payoutd_webhook_failing_seconds[5m]) > 900 or min_over_time(payoutd_undelivered_events[1h]) > 100
        for: 15m
        labels: { severity: ticket }
        annotations: { summary: "The webhook's receiver is not taking events; `payoutd status` has its answer" }

  - name: payoutd-money
    rules:
      - alert: PayoutdAuditFinding
        expr: last_over_time(payoutd_audit_findings[5m]) > 0
        labels: { severity: page }
        annotations: { summary: "A payout may have been paid twice, or after it was cancelled; run `payoutd audit`" }
      - alert: PayoutdUnexplainedSpending
        # It ends only when a host reports none, which takes `payoutd dismiss` or `resolve`.
        expr: last_over_time(payoutd_unexplained_outputs[1d]) > 0 unless on (job) payoutd_unexplained_outputs == 0
        labels: { severity: page }
        annotations: { summary: "Money left the wallet that is no payout's; `payoutd status` has its txid" }
      - alert: PayoutdShortOfFunds
        expr: last_over_time(payoutd_shortfall_sat[5m]) > 0
        for: 10m
        labels: { severity: page }
        annotations: { summary: "The wallet lacks {{ printf `%.0f` $value }} sat; refill it" }
      - alert: PayoutdNeedsARefill
        expr: last_over_time(payoutd_refill_sat[5m]) > 0
        for: 10m
        labels: { severity: ticket }
        annotations: { summary: "The wallet is below treasury.low; send {{ printf `%.0f` $value }} sat to {{ $labels.address }}" }
      - alert: PayoutdOldTransfer
        expr: last_over_time(payoutd_transfer_age_seconds[5m]) > 24 * 3600
        labels: { severity: ticket }
        annotations: { summary: "A transfer to cold storage has waited for a day; see `payoutd list --transfers`" }

  - name: payoutd-waits
    rules:
      - alert: PayoutdNeedsADecision
        expr: last_over_time(payoutd_waiting_payouts{reason=~"approval|blocklist|duplicate|recalled|deposit"}[5m]) > 0
        for: 30m
        labels: { severity: ticket }
        annotations: { summary: "Payouts are blocked; see `payoutd list --state blocked`" }
      - alert: PayoutdLateBatch
        expr: last_over_time(payoutd_late_batches[5m]) > 0
        for: 30m
        labels: { severity: page }
        annotations: { summary: "A batch has missed its deadline; `payoutd status` says why" }
      - alert: PayoutdHeldByACap
        expr: last_over_time(payoutd_waiting_payouts{reason="cap"}[5m]) > 0 or last_over_time(payoutd_waiting_batches{reason="cap"}[5m]) > 0
        for: 30m
        labels: { severity: ticket }
        annotations: { summary: "A limit holds a payment or a fee bump back; `payoutd status` names it" }
      - alert: PayoutdAwaitsSignatures
        expr: last_over_time(payoutd_waiting_batches{reason="signer"}[5m]) > 0
        for: 30m
        labels: { severity: ticket }
        annotations: { summary: "A batch awaits its signatures; see `payoutd psbt export`" }
      - alert: PayoutdStuckPayouts
        expr: last_over_time(payoutd_waiting_payouts{reason!~"cap|funds|approval|blocklist|duplicate|recalled|deposit|confirmation"}[5m]) > 0 unless on (reason) last_over_time(payoutd_wait_ends_by_itself[5m]) == 1
        for: 30m
        labels: { severity: ticket }
        annotations: { summary: "Payouts wait for `{{ $labels.reason }}`; see `payoutd status`" }
      - alert: PayoutdStuckBatch
        expr: last_over_time(payoutd_waiting_batches{reason!~"cap|signer|late"}[5m]) > 0 unless on (reason) last_over_time(payoutd_wait_ends_by_itself[5m]) == 1
        for: 2h
        labels: { severity: ticket }
        annotations: { summary: "A signed batch waits for `{{ $labels.reason }}`; see `payoutd status`" }
      - alert: PayoutdSlowConfirmation
        expr: last_over_time(payoutd_waiting_payouts{reason="confirmation"}[5m]) > 0
        for: 2h
        labels: { severity: ticket }
        annotations: { summary: "Payouts have long waited for a deposit or for change; add a confirmed coin" }
      - alert: PayoutdOldQueue
        expr: last_over_time(payoutd_queue_age_seconds[5m]) > 7 * 3600 # low priority may wait six hours
        labels: { severity: ticket }
        annotations: { summary: "A payout has waited past every deadline; see `payoutd status`" }
