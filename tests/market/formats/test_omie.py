import pytest

from gridclear.market import InputWarning, read_case

OLD = """Mercado de electricidad;Fecha Emisión :01/03/2008;;02/03/2008;Hora 1;;;;

Hora;Fecha;Pais;Unidad;Tipo Oferta;Energía Compra/Venta;Precio Compra/Venta;Ofertada (O)/Casada (C);
1;02/03/2008;MI;;C;1.500,5;18,030;O;
1;02/03/2008;MI;;V;2.000,0;4,107;O;
1;02/03/2008;MI;;C;900,0;18,030;C;
1;02/03/2008;MI;;V;900,0;4,107;C;
;;;;;;;;
"""
NEW = """Periodo;Fecha;Pais;Unidad;Tipo Oferta;Potencia Compra/Venta;Precio Compra/Venta;\
Ofertada (O)/Casada (C);Tipología de Oferta
H2Q1;05/10/2025;ES;;V;10,5;-1,00;O;S
H2Q1;05/10/2025;PT;;C;8,0;1.500,00;O;S
"""


@pytest.mark.parametrize(("curve", "mw"), [("offered", [2000, 1500.5]), ("matched", [900, 900])])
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
