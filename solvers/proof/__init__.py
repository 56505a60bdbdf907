"""Floors under the cost of every schedule, and the prices that come with them."""
