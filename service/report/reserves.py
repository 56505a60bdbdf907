"""The report's sections on reserve products: the awards, and the prices of the requirements."""

from collections.abc import Iterator

import numpy as np

from gridclear.market.formats.output.results import awarded_mw
from gridclear.service.report import charts
from gridclear.service.report.document import Section
from gridclear.service.reserve_tables import product_table, requirement_table
from gridclear.v1.result_pb2 import Result


def sections(result: Result) -> Iterator[Section]:
    periods = len(result.prices)
    if by_product := awarded_mw(result):
        layers = charts.by_unit(list(by_product), np.array(list(by_product.values())))
        traces = [charts.line(name, mw, colour) for name, mw, colour in layers]
        chart = charts.over_periods(traces, periods, "MW", showlegend=True) if traces else None
        text = "What the units hold of each product."
        yield Section("awards", "Reserve awards", text, chart, table=product_table(result))
    if requirements := result.reserve_requirements:
        dearest = sorted(requirements, key=lambda requirement: -sum(requirement.prices))
        traces = [
            charts.line(charts.label(requirement.id), requirement.prices[:], colour)
            for requirement, colour in zip(dearest, charts.COLOURS, strict=False)
        ]
        chart = charts.over_periods(traces, periods, "Price per MW and hour", showlegend=True)
        text = "An award earns the prices of all the requirements that it counts toward."
        yield Section(
            "requirements", "Reserve prices", text, chart, table=requirement_table(result)
        )
