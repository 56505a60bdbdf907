"""What an on-call engineer sees: metrics and logs."""
