"""How auctions are made and changed, as pure functions: no database, no network, no clock."""
