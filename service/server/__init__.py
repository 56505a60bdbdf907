"""The gRPC server: settings, access, limits, and one handler for each RPC."""
