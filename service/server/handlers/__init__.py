"""One function for each RPC. `routes` says who may call it."""
