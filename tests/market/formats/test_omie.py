import pytest

from gridclear.market import InputWarning, read_case
from gridclear.solvers import clear

OLD = """Mercado de electricidad;Fecha Emisión :01/03/2008;;02/03/2008;Hora 1;;;;

Hora;Fecha;Pais;Unidad;Tipo Oferta;Energía Compra/Venta;Precio Compra/Venta;Ofertada (O)/Casada (C);
1;02/03/2008;MI;;C;1.500,5;18,030;O;
1;02/03/2008;MI;;V;2.000,0;4,107;O;
1;02/03/2008;MI;;C;1.500,5;18,030;C;
1;02/03/2008;MI;;V;1.500,5;4,107;C;
;;;;;;;;
"""
NEW = """Periodo;Fecha;Pais;Unidad;Tipo Oferta;Potencia Compra/Venta;Precio Compra/Venta;\
Ofertada (O)/Casada (C);Tipología de Oferta
H2Q1;05/10/2025;ES;;V;10,5;-1,00;O;S
H2Q1;05/10/2025;PT;;C;8,0;1.500,00;O;S
"""


@pytest.mark.parametrize(
    ("curve", "mw"), [("offered", [2000, 1500.5]), ("matched", [1500.5, 1500.5])]
)
@pytest.mark.parametrize(
    ("unit", "prices"), [("cent/kwh", [41.07, 180.3]), ("eur/mwh", [4.107, 18.03])]
)
def test_one_set_of_curves_is_read_in_the_unit_given(save, curve, mw, unit, prices):
    case = read_case(save("curva.1", OLD.encode("latin-1")), curve=curve, price_unit=unit)
    assert case.units.ids == ("supply", "demand")
    assert case.book.blocks[:, 1:].T.tolist() == [mw, prices]


def test_neither_the_curves_nor_the_unit_is_guessed(save, faults):
    curves, unit = faults(save("curva.1", OLD))
    assert "--curve offered or --curve matched" in curves
    assert "--price-unit cent/kwh" in unit


def test_the_layout_with_quarter_hours_is_in_euros(save):
    with pytest.warns(InputWarning, match="one zone"):
        case = read_case(save("curva.1", NEW))
    assert (case.periods, case.period_minutes) == (5, 15)
    assert case.book.blocks[:, 1:].tolist() == [[10.5, -1], [8, 1500]]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("2.000,0;4,107", "2.000,0;", "row 5, column G (Precio Compra/Venta): is empty"),
        ("02/03/2008;MI;;V", "03/03/2008;MI;;V", "second day"),
        ("MI;;V", "ES;;V", "keep one kind"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*one zone")
def test_curves_that_do_not_make_one_market_are_refused(save, faults, old, new, cause):
    (fault,) = faults(save("c.txt", OLD.replace(old, new)), curve="offered", price_unit="eur/mwh")
    assert cause in fault


@pytest.mark.parametrize(
    ("offered", "price"),
    [
        ("C;50,0;45,00;O;S", 45),  # cut
        ("C;20,0;45,00;O;S C;9,0;30,00;O;S", 30),  # got nothing, yet is above the last sale
        ("C;20,0;45,00;O;S C;9,0;30,00;O;C01", 20),  # a block may be refused at any price
        ("C;20,0;45,00;O;S C;9,0;15,00;O;S", 20),
    ],
)
def test_matched_curves_take_the_price_of_a_bid_that_was_not_filled(save, offered, price):
    rows = [*offered.split(), "V;20,0;20,00;O;S", "V;20,0;20,00;C;S", "C;20,0;45,00;C;S"]
    text = NEW.splitlines()[0] + "".join(f"\n1;05/10/2025;MI;;{row}" for row in rows)
    result = clear(read_case(save("curva.1", text), curve="matched"))
    assert (result.welfare, *result.prices) == pytest.approx((20 * 25, price))
