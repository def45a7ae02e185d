# Prometheus alert rules. Scrape /metrics under the job name `payoutd`, with a read token.
# `payoutd status` names the payout or batch behind each, and the command that mends it.
groups:
  - name: payoutd-service
    rules:
      - alert: PayoutdDown
        expr: up{job="payoutd"} == 0 or payoutd_cycle_age_seconds > 600
        for: 5m
        labels: { severity: page }
        annotations: { summary: "payoutd is not running cycles; see `journalctl -u payoutd`" }
      - alert: PayoutdNoLeader
        expr: up{job="payoutd"} == 1 unless on (instance) payoutd_leader
        for: 5m
        labels: { severity: page }
        annotations: { summary: "No daemon leads, so nothing is paid; see `payoutd status`" }
      - alert: PayoutdCannotPay
        expr: payoutd_node_up == 0 or payoutd_trouble == 1
        for: 10m
        labels: { severity: page }
        annotations: { summary: "payoutd cannot pay; `payoutd status` names the cause" }
      - alert: PayoutdNodeHasNoPeers
        expr: payoutd_warnings{kind="peers"} > 0
        for: 10m
        labels: { severity: page }
        annotations: { summary: "The node has no peers, so nothing reaches a miner; check its network" }
      - alert: PayoutdOldTip
        expr: payoutd_warnings{kind="tip"} > 0
        for: 10m
        labels: { severity: page }
        annotations: { summary: "The node's last block is old; check its peers, and the clock" }
      - alert: PayoutdClockStepped
        expr: payoutd_warnings{kind="clock"} > 0
        labels: { severity: ticket }
        annotations: { summary: "The system clock stepped; check it with `timedatectl`" }
      - alert: PayoutdBrokenBlocklist
        expr: payoutd_warnings{kind="blocklist"} > 0
        for: 2m
        labels: { severity: page }
        annotations: { summary: "The block-list is broken, missing or empty; run `payoutd check`" }
      - alert: PayoutdReloadFailed
        expr: payoutd_warnings{kind="settings"} > 0
        for: 5m
        labels: { severity: ticket }
        annotations: { summary: "A reload failed, and a restart would too; run `payoutd check`" }
      - alert: PayoutdOtherWarning
        expr: payoutd_warnings{kind!~"peers|tip|clock|blocklist|settings"} > 0
        for: 30m
        labels: { severity: ticket }
        annotations: { summary: "payoutd warns of `{{ $labels.kind }}`; see `payoutd status`" }
      - alert: PayoutdLongPause
        expr: payoutd_paused_seconds > 3600
        labels: { severity: page }
        annotations: { summary: "Payouts have been paused for over an hour; `payoutd resume` ends that" }
      - alert: PayoutdWebhookBehind
        expr: payoutd_webhook_failing_seconds > 900 or min_over_time(payoutd_undelivered_events[1h]) > 100
        for: 15m
        labels: { severity: ticket }
        annotations: { summary: "The webhook's receiver is not taking events; `payoutd status` has its answer" }

  - name: payoutd-money
    rules:
      - alert: PayoutdAuditFinding
        expr: payoutd_audit_findings > 0
        labels: { severity: page }
        annotations: { summary: "A payout may have been paid twice; run `payoutd audit`" }
      - alert: PayoutdUnexplainedSpending
        expr: delta(payoutd_unexplained_outputs[1h]) > 0
        labels: { severity: page }
        annotations: { summary: "Money left the wallet that is no payout's; run `payoutd audit`" }
      - alert: PayoutdShortOfFunds
        expr: payoutd_shortfall_sat > 0
        for: 10m
        labels: { severity: page }
        annotations: { summary: "The wallet lacks {{ $value }} sat; top it up" }

  - name: payoutd-waits
    rules:
      - alert: PayoutdNeedsADecision
        expr: payoutd_payouts{state="blocked"} > 0
        for: 30m
        labels: { severity: ticket }
        annotations: { summary: "Payouts are blocked; see `payoutd list --state blocked`" }
      - alert: PayoutdLateBatch
        expr: payoutd_late_batches > 0
        for: 30m
        labels: { severity: page }
        annotations: { summary: "A batch has missed its deadline; `payoutd status` says why" }
      - alert: PayoutdHeldByACap
        expr: payoutd_waiting_payouts{reason="cap"} > 0 or payoutd_waiting_batches{reason="cap"} > 0
        for: 30m
        labels: { severity: ticket }
        annotations: { summary: "A limit holds a payment or a raise back; `payoutd status` names it" }
      - alert: PayoutdAwaitsSignatures
        expr: payoutd_waiting_batches{reason="signer"} > 0
        for: 30m
        labels: { severity: ticket }
        annotations: { summary: "A batch awaits its signatures; see `payoutd psbt export`" }
      - alert: PayoutdStuckPayouts
        expr: payoutd_waiting_payouts{reason!~"cap|funds|approval|blocklist|duplicate|recalled|deposit|confirmation"} > 0
        for: 30m
        labels: { severity: ticket }
        annotations: { summary: "Payouts wait for `{{ $labels.reason }}`; see `payoutd status`" }
      - alert: PayoutdStuckBatch
        expr: payoutd_waiting_batches{reason!~"cap|signer|late"} > 0
        for: 2h
        labels: { severity: ticket }
        annotations: { summary: "A signed batch waits for `{{ $labels.reason }}`; see `payoutd status`" }
      - alert: PayoutdSlowConfirmation
        expr: payoutd_waiting_payouts{reason="confirmation"} > 0
        for: 2h
        labels: { severity: ticket }
        annotations: { summary: "Payouts have long waited for a deposit or for change; add a confirmed coin" }
      - alert: PayoutdOldQueue
        expr: payoutd_queue_age_seconds > 7 * 3600 # low priority may wait six hours
        labels: { severity: ticket }
        annotations: { summary: "A payout has waited past every deadline" }
