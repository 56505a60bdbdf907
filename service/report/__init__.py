"""One self-contained page of charts about a result or a frontier."""

from gridclear.service.report.page import write_report

__all__ = ["write_report"]
