"""What runs: the gRPC server, its scheduler and store, the client and the command line."""
