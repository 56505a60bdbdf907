# The label `market` is empty for auctions outside a recurring market. `day` is the delivery day.
groups:
  - name: gridclear
    rules:
      - alert: GridclearDown
        expr: absent(up{job="gridclear"} == 1)
        for: 1m
        labels: {severity: page}
        annotations:
          summary: No replica answers, so no order is taken and no gate closes.
          runbook: Start the service and read the end of its log. Gates that passed meanwhile close at once.

      - alert: GridclearReplicaDown
        expr: up{job="gridclear"} == 0
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: Replica {{ $labels.instance }} does not answer.
          runbook: Read its log and start it again. The other replicas take over its runs.

      - alert: GridclearDatabaseDown
        expr: gridclear_database_up == 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: Replica {{ $labels.instance }} cannot write the database.
          runbook: Bring back PostgreSQL, or the SQLite file. The replica reconnects by itself.

      - alert: GridclearAuctionFailed
        expr: max by (market, day) (gridclear_day_concerns{kind="failed"}) > 0
        labels: {severity: page}
        annotations:
          summary: An auction has failed (market '{{ $labels.market }}', day {{ $labels.day }}).
          runbook: Find it with `gridclear auction list --state failed`, read why with `gridclear auction show ID`, then retry or cancel it.

      - alert: GridclearResultHeld
        expr: max by (market, day) (gridclear_day_concerns{kind="held"}) > 0
        labels: {severity: page}
        annotations:
          summary: A result waits for the operator (market '{{ $labels.market }}', day {{ $labels.day }}).
          runbook: Read it with `gridclear result ID --held`, then accept it, or retry with more time or without the order at fault.

      - alert: GridclearAuctionOverdue
        expr: max by (market, day) (gridclear_day_concerns{kind="overdue"}) > 0
        labels: {severity: page}
        annotations:
          summary: An auction is overdue for its result (market '{{ $labels.market }}', day {{ $labels.day }}).
          runbook: If it is clearing, check its time limit. If it is closed, the solvers are busy or not ready.

      - alert: GridclearDayCancelled
        expr: max by (market, day) (gridclear_day_concerns{kind="cancelled"}) > 0
        labels: {severity: ticket}
        annotations:
          summary: A day that has not ended is cancelled (market '{{ $labels.market }}', day {{ $labels.day }}).
          runbook: Unless the market is meant to skip the day, run `gridclear auction reopen ID`.

      - alert: GridclearDayOutdated
        expr: max by (market, day) (gridclear_day_concerns{kind="outdated"}) > 0
        labels: {severity: page}
        annotations:
          summary: A schedule starts from a state that the day before no longer ends in (market '{{ $labels.market }}', day {{ $labels.day }}).
          runbook: Find it with `gridclear status`, and run `gridclear auction redispatch ID --from-period 1`.

      - alert: GridclearGateStuck
        expr: min by (market) (gridclear_next_gate_seconds) < -60
        labels: {severity: page}
        annotations:
          summary: A gate is past its time and has not closed (market '{{ $labels.market }}').
          runbook: Look in the log for a failed write or opening, and check the disk and the replicas' clocks.

      - alert: GridclearNoRecentResult
        expr: time() - max by (market) (gridclear_last_success_timestamp_seconds{market!=""}) > 26 * 3600
        labels: {severity: ticket}
        annotations:
          summary: No result for 26 hours (market '{{ $labels.market }}').
          runbook: See in `gridclear log` whether its days were cancelled. Silence it if the market skips days.

      - alert: GridclearQueueBacklog
        expr: max(gridclear_queued_runs) > 0
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: Closed auctions have queued for 10 minutes.
          runbook: Add replicas or workers, or raise --max-solves if cores are idle.

      - alert: GridclearUnservedEnergy
        expr: max by (market, day) (gridclear_day_unserved_mwh) > 0.001
        labels: {severity: page}
        annotations:
          summary: A result leaves load unserved (market '{{ $labels.market }}', day {{ $labels.day }}).
          runbook: Tell the control room. Check the forecast and missing offers, then re-dispatch.

      - alert: GridclearSurplusEnergy
        expr: max by (market, day) (gridclear_day_surplus_mwh) > 0.001
        labels: {severity: page}
        annotations:
          summary: A result generates more than demand takes (market '{{ $labels.market }}', day {{ $labels.day }}).
          runbook: Tell the control room. Look for minimums and ramps that hold units up, then re-dispatch.

      - alert: GridclearShortReserve
        expr: >-
          max by (market, day) (gridclear_day_reserve_shortage_mwh) > 0.001
          or max by (market, day, requirement) (gridclear_day_requirement_shortage_mwh) > 0.001
        labels: {severity: page}
        annotations:
          summary: A result holds too little reserve{{ with $labels.requirement }} for '{{ . }}'{{ end }} (market '{{ $labels.market }}', day {{ $labels.day }}).
          runbook: Tell the control room. Find more offers, then re-dispatch.

      - alert: GridclearHighUplift
        expr: max by (market, day) (gridclear_day_uplift_ratio) > 0.05
        labels: {severity: ticket}
        annotations:
          summary: Make-whole is over 5% of the money for energy (market '{{ $labels.market }}', day {{ $labels.day }}).
          runbook: Before paying, see in `gridclear statement` who gets it. Consider `minimums_at_own_risk`.

      - alert: GridclearWideGap
        expr: max by (market, day) (gridclear_day_payment_gap_ratio) > 0.01
        labels: {severity: ticket}
        annotations:
          summary: A result's proven gap is over 1% of what demand pays (market '{{ $labels.market }}', day {{ $labels.day }}).
          runbook: The schedule is feasible but may be dear. Try the exported book with a longer time limit.

      - alert: GridclearResultUnproven
        expr: max by (market, day) (gridclear_day_unproven) > 0
        labels: {severity: ticket}
        annotations:
          summary: A result has no proven bound, or prices that have not converged (market '{{ $labels.market }}', day {{ $labels.day }}).
          runbook: Before paying, re-dispatch with a longer time limit. Set `max_gap` to hold such results.

      - alert: GridclearCallErrors
        expr: >-
          sum(rate(gridclear_rpcs_total{code=~"INTERNAL|UNAVAILABLE"}[5m]))
          / sum(rate(gridclear_rpcs_total[5m])) > 0.05
        for: 2m
        labels: {severity: page}
        annotations:
          summary: Over 5% of calls fail through the service's fault.
          runbook: Read the `reason` of failed calls in the log. A full disk gives DATABASE_UNAVAILABLE.

      - alert: GridclearSlowSubmissions
        expr: >-
          histogram_quantile(0.99, sum by (le)
          (rate(gridclear_rpc_duration_seconds_bucket{method="SubmitOrders"}[5m]))) > 1
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: One submission in a hundred takes over a second.
          runbook: Check the database's disk, and whether solves leave the service a core.

      - alert: GridclearOrdersRefused
        expr: sum by (market, reason) (increase(gridclear_market_orders_refused_total[10m])) > 100
        labels: {severity: ticket}
        annotations:
          summary: Over 100 submissions in 10 minutes were refused as {{ $labels.reason }} (market '{{ $labels.market }}').
          runbook: Find the `actor` in the log and tell that participant before the gate closes.

      - alert: GridclearNoWorkers
        expr: gridclear_cluster_workers == 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: Replica {{ $labels.instance }} reaches no Dask worker, so its runs will fail.
          runbook: Start the scheduler and workers, then retry any auction that failed meanwhile.
