"""MATPOWER's names for the columns of its tables, counted from 1."""


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


BUS_TYPES = _numbered("PQ PV REF NONE")
COST_MODELS = _numbered("PW_LINEAR POLYNOMIAL")
# Each is in the order in which its idx_ function returns the names, which is not the columns'.
COLUMNS = {
    "bus": _numbered(
        "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
        "LAM_P LAM_Q MU_VMAX MU_VMIN"
    ),
    "gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "branch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "gencost": _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
    "dcline": _numbered(
        "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1"
    ),
    "baseMVA": _numbered("BASE_MVA"),
}
INDEX_FUNCTIONS = {
    "idx_bus": BUS_TYPES | COLUMNS["bus"],
    "idx_gen": COLUMNS["gen"],
    "idx_brch": COLUMNS["branch"],
    "idx_cost": COST_MODELS | COLUMNS["gencost"],
}
