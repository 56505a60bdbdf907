# promtool test rules alerts.test.yml
# Series have a sample a minute. Each check lists all that fire, so a false alarm fails it too.
rule_files:
  - alerts.yml
evaluation_interval: 1m

tests:
  - name: one replica of two is lost, then both
    interval: 1m
    input_series:
      - series: up{job="gridclear", instance="a"}
        values: 1 0x20
      - series: up{job="gridclear", instance="b"}
        values: 1x9 0x10
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 5m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 6m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearReplicaDown", severity="ticket", job="gridclear", instance="a"}
            value: 1
      - expr: ALERTS{alertstate="firing"}
        eval_time: 11m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearReplicaDown", severity="ticket", job="gridclear", instance="a"}
            value: 1
          - labels: ALERTS{alertstate="firing", alertname="GridclearDown", severity="page"}
            value: 1

  - name: the database is away for a moment, then for good
    interval: 1m
    input_series:
      - &up
        series: up{job="gridclear"}
        values: 1x1600
      - series: gridclear_database_up{instance="a"}
        values: 1 0 1 0 0
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 3m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 4m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearDatabaseDown", severity="page", instance="a"}
            value: 1

  - name: two replicas report one failure until it is retried
    interval: 1m
    input_series:
      - *up
      - series: gridclear_day_concerns{instance="a", market="de", day="2027-03-01", kind="failed"}
        values: 0 1 0
      - series: gridclear_day_concerns{instance="b", market="de", day="2027-03-01", kind="failed"}
        values: 0 1 0
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 0m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 1m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearAuctionFailed", severity="page", market="de", day="2027-03-01"}
            value: 1
      - expr: ALERTS{alertstate="firing"}
        eval_time: 2m
        exp_samples: []

  - name: an auction is overdue
    interval: 1m
    input_series:
      - *up
      - series: gridclear_day_concerns{market="de", day="2027-03-01", kind="overdue"}
        values: 0 1
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 0m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 1m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearAuctionOverdue", severity="page", market="de", day="2027-03-01"}
            value: 1

  - name: one day has five troubles in turn
    interval: 1m
    input_series:
      - *up
      - series: gridclear_day_concerns{market="de", day="2027-03-01", kind="held"}
        values: 1 0 0 0 0
      - series: gridclear_day_concerns{market="de", day="2027-03-01", kind="cancelled"}
        values: 0 1 0 0 0
      - series: gridclear_day_concerns{market="de", day="2027-03-01", kind="outdated"}
        values: 0 0 1 0 0
      - series: gridclear_day_surplus_mwh{market="de", day="2027-03-01"}
        values: 0 0 0 1 0
      - series: gridclear_day_unproven{market="de", day="2027-03-01"}
        values: 0 0 0 0 1
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 0m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearResultHeld", severity="page", market="de", day="2027-03-01"}
            value: 1
      - expr: ALERTS{alertstate="firing"}
        eval_time: 1m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearDayCancelled", severity="ticket", market="de", day="2027-03-01"}
            value: 1
      - expr: ALERTS{alertstate="firing"}
        eval_time: 2m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearDayOutdated", severity="page", market="de", day="2027-03-01"}
            value: 1
      - expr: ALERTS{alertstate="firing"}
        eval_time: 3m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearSurplusEnergy", severity="page", market="de", day="2027-03-01"}
            value: 1
      - expr: ALERTS{alertstate="firing"}
        eval_time: 4m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearResultUnproven", severity="ticket", market="de", day="2027-03-01"}
            value: 1

  - name: a gate passes and stays open
    interval: 1m
    input_series:
      - *up
      - series: gridclear_next_gate_seconds{market="de"}
        values: 30 -30 -90
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 1m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 2m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearGateStuck", severity="page", market="de"}
            value: 1

  - name: a day of 25 hours is no alarm, nor is a lone auction
    interval: 1m
    input_series:
      - *up
      - series: gridclear_last_success_timestamp_seconds{market="de"}
        values: 0x1600
      - series: gridclear_last_success_timestamp_seconds
        values: 0x1600
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 25h
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 26h1m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearNoRecentResult", severity="ticket", market="de"}
            value: 1

  - name: a queue does not drain
    interval: 1m
    input_series:
      - *up
      - series: gridclear_queued_runs
        values: 0 3x12
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 10m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 11m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearQueueBacklog", severity="ticket"}
            value: 1

  - name: rounding is not unserved load
    interval: 1m
    input_series:
      - *up
      - series: gridclear_day_unserved_mwh{market="de", day="2027-03-01"}
        values: 0.0000001 12
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 0m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 1m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearUnservedEnergy", severity="page", market="de", day="2027-03-01"}
            value: 1

  - name: make-whole grows, then reserve falls short
    interval: 1m
    input_series:
      - *up
      - series: gridclear_day_uplift_ratio{market="de", day="2027-03-01"}
        values: 0.01 0.2 0
      - series: gridclear_day_reserve_shortage_mwh{market="de", day="2027-03-01"}
        values: 0 0 15
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 0m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 1m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearHighUplift", severity="ticket", market="de", day="2027-03-01"}
            value: 1
      - expr: ALERTS{alertstate="firing"}
        eval_time: 2m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearShortReserve", severity="page", market="de", day="2027-03-01"}
            value: 1

  - name: one reserve requirement falls short
    interval: 1m
    input_series:
      - *up
      - series: gridclear_day_requirement_shortage_mwh{market="de", day="2027-03-01", requirement="Spin"}
        values: 0 12
      - series: gridclear_day_requirement_shortage_mwh{market="de", day="2027-03-01", requirement="Reg"}
        values: 0 0
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 0m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 1m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearShortReserve", severity="page", market="de", day="2027-03-01", requirement="Spin"}
            value: 1

  - name: the gap widens
    interval: 1m
    input_series:
      - *up
      - series: gridclear_day_payment_gap_ratio{market="de", day="2027-03-01"}
        values: 0.005 0.02
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 0m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 1m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearWideGap", severity="ticket", market="de", day="2027-03-01"}
            value: 1

  - name: the service's faults count, and the callers' do not
    interval: 1m
    input_series:
      - *up
      - series: gridclear_rpcs_total{code="INVALID_ARGUMENT"}
        values: 0+100x20
      - series: gridclear_rpcs_total{code="UNAVAILABLE"}
        values: 0x10 50+50x9
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 10m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 15m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearCallErrors", severity="page"}
            value: 1

  - name: submissions slow down, while waiting calls are slow by nature
    interval: 1m
    input_series:
      - *up
      - series: gridclear_rpc_duration_seconds_bucket{method="SubmitOrders", le="1.0"}
        values: 0+10x10 100x10
      - series: gridclear_rpc_duration_seconds_bucket{method="SubmitOrders", le="2.5"}
        values: 0+10x20
      - series: gridclear_rpc_duration_seconds_bucket{method="SubmitOrders", le="+Inf"}
        values: 0+10x20
      - series: gridclear_rpc_duration_seconds_bucket{method="WaitResult", le="+Inf"}
        values: 0+10x20
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 10m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 17m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearSlowSubmissions", severity="ticket"}
            value: 1

  - name: a trickle of refusals becomes a flood
    interval: 1m
    input_series:
      - *up
      - series: gridclear_market_orders_refused_total{market="de", reason="gate_closed"}
        values: 0+5x10 300
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 10m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 11m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearOrdersRefused", severity="ticket", market="de", reason="gate_closed"}
            value: 1

  - name: the workers leave
    interval: 1m
    input_series:
      - *up
      - series: gridclear_cluster_workers{instance="a"}
        values: 2 1 0 0
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 2m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 3m
        exp_samples:
          - labels: ALERTS{alertstate="firing", alertname="GridclearNoWorkers", severity="page", instance="a"}
            value: 1
