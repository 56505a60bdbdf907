"""The wire and file contract, generated from the `.proto` files beside it by `make stubs`."""
