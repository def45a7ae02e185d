# Prometheus alert rules. Scrape /metrics under the job name `payoutd`, with a read token.
groups:
  - name: payoutd
    rules:
      - alert: PayoutdDown
        expr: up{job="payoutd"} == 0 or payoutd_cycle_age_seconds > 600
        for: 5m
        labels: { severity: page }
        annotations: { summary: "payoutd is not running cycles; see `journalctl -u payoutd`" }
      - alert: PayoutdCannotPay
        expr: payoutd_node_up == 0 or payoutd_trouble == 1
        for: 10m
        labels: { severity: page }
        annotations: { summary: "payoutd cannot pay; `payoutd status` names the cause" }
      - alert: PayoutdShortOfFunds
        expr: payoutd_shortfall_sat > 0
        for: 10m
        labels: { severity: page }
        annotations: { summary: "The wallet lacks {{ $value }} sat; top it up" }
      - alert: PayoutdNeedsADecision
        expr: payoutd_payouts{state="blocked"} > 0
        for: 30m
        labels: { severity: ticket }
        annotations: { summary: "Payouts are blocked; see `payoutd list --state blocked`" }
      - alert: PayoutdStuckBatch
        expr: payoutd_stuck_batches > 0
        for: 1h
        labels: { severity: ticket }
        annotations: { summary: "A signed batch is stuck; see `payoutd status`" }
      - alert: PayoutdOldQueue
        expr: payoutd_queue_age_seconds > 7 * 3600 # low priority may wait six hours
        labels: { severity: ticket }
        annotations: { summary: "A payout has waited past every deadline" }
      - alert: PayoutdWebhookBehind
        expr: payoutd_undelivered_events > 0
        for: 30m
        labels: { severity: ticket }
        annotations: { summary: "The webhook's receiver is not taking events" }
