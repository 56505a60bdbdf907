import pytest

from gridclear.market import read_case


@pytest.fixture
def market():
    """Makes a two-period market. Its coal unit ramps up to 60 and 80 MW, and gas sets the price."""

    def make(coal="Coal", gas="Gas", name="Two hours"):
        unit = {"initial_mw": 40, "ramp_up_mw_per_hour": 20, "emission": {"linear": 2}}
        return read_case(
            {
                "name": name,
                "description": name,
                "periods": 2,
                "load_mw": [70, 100],
                "emission_price": 3,
                "generators": [{"id": coal, **unit}, {"id": gas}],
                "customers": [{"id": "Mill"}],
                "offers": [
                    {"generator": coal, "min_mw": 10, "blocks": [{"mw": 100, "price": 20}]},
                    {
                        "generator": gas,
                        "blocks": [{"mw": 25, "price": 50}, {"mw": 50, "price": 70}],
                    },
                ],
                "bids": [{"customer": "Mill", "blocks": [{"mw": 10, "price": 90}]}],
            }
        )

    return make


@pytest.fixture
def large_market():
    """1,000 units over 48 periods; unit k offers 10 MW at the price k."""
    return read_case(
        {
            "periods": 48,
            "load_mw": [4005 + 100 * t for t in range(48)],
            "generators": [{"id": f"U{k}"} for k in range(1000)],
            "offers": [
                {"generator": f"U{k}", "blocks": [{"mw": 10, "price": k}]} for k in range(1000)
            ],
        }
    )
