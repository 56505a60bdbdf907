"""The typed client of a running service. It loads neither the solver nor the server."""

from gridclear.service.client.operator import Client

__all__ = ["Client"]
