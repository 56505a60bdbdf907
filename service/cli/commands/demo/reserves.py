"""Made-up reserve products for the demo's day, in place of its unpriced spinning reserve."""

from gridclear.market import Case

_REGULATION, _SPINNING = "Regulation", "Spinning"
_REGULATION_SHARE = 0.3  # of the spinning reserve
_BATTERY_MW = 50.0
# Per MW and hour: what a generator asks, and what the battery does.
_PRICES = {_REGULATION: (9.0, 4.0), _SPINNING: (3.0, 2.0)}


def with_reserve_products(case: Case) -> Case:
    """Regulation is the faster product, so it counts as spinning reserve too."""
    day = case.to_message()
    day.reserve_products.add(id=_REGULATION, response_minutes=5, sustain_minutes=30)
    day.reserve_products.add(id=_SPINNING, response_minutes=15)
    regulation_mw = [round(_REGULATION_SHARE * mw) for mw in day.reserve_mw]
    day.reserve_requirements.add(id=_REGULATION, products=[_REGULATION], mw=regulation_mw)
    day.reserve_requirements.add(id=_SPINNING, products=list(_PRICES), mw=day.reserve_mw)
    day.ClearField("reserve_mw")
    for product, (price, battery_price) in _PRICES.items():
        offers = [(unit.id, unit.reserve_limit_mw, price) for unit in day.generators]
        offers += [(unit.id, _BATTERY_MW, battery_price) for unit in day.storages]
        for unit_id, mw, asked in offers:
            if mw:
                day.reserve_offers.add(unit=unit_id, product=product).blocks.add(mw=mw, price=asked)
    return Case.from_message(day)
