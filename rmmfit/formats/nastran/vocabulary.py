"""What each card, field and parameter of a Nastran deck means for a cell, after MSC's Quick Reference Guide."""

import re

from rmmfit.formats.ledger import ANYTHING, Ledger, Vocabulary
from rmmfit.formats.nastran.cards import Card
from rmmfit.formats.reading import Line

# The counts of nodes of each element: without those on its edges, and with them. gmsh writes CQUAD9.
PLANE_ELEMENTS = {"CTRIA3": (3, 3), "CTRIAR": (3, 3), "CTRIA6": (3, 6), "CQUAD4": (4, 4), "CQUADR": (4, 4)}
PLANE_ELEMENTS |= {"CQUAD8": (4, 8), "CQUAD9": (4, 9)}
SOLID_ELEMENTS = {"CTETRA": (4, 10), "CPYRAM": (5, 13), "CPYRA": (5, 13), "CPENTA": (6, 15), "CHEXA": (8, 20)}
LINE_ELEMENTS = ("CBAR", "CBEAM", "CROD")
_ELEMENTS = (*PLANE_ELEMENTS, *SOLID_ELEMENTS, *LINE_ELEMENTS)
LINE_PROPERTIES = ("PBAR", "PBARL", "PBEAM", "PBEAML", "PROD")
MATERIALS = ("MAT1", "MAT2", "MAT8", "MAT9")

CARDS = Vocabulary(
    "card",
    used="|".join([*_ELEMENTS, *LINE_PROPERTIES, *MATERIALS, "GRID", "GRDSET", "PARAM", "PSHELL", "PSOLID"]),
    # Supports, loads and solver settings; and tables, sets and coordinate systems, which act only through other cards.
    harmless=r"SPC(1|D|ADD)?|SUPORT1?|FORCE[12]?|MOMENT[12]?|D?LOAD|[RT]LOAD[12]|PLOAD[124X]?|GRAV|ACCEL1?|RFORCE|"
    r"DAREA|DELAY|DPHASE|LSEQ|TEMP(D|P1)?|EIG(R|RL|C|B)|FREQ[1-5]?|TSTEP(NL)?|NLPARM|MDLPRM|TABLE[DMS][1-4]|"
    r"SET[13]?|CORD[12][RCS]|SPOINT|PLOTEL",
    # Damping, heat conduction, and behaviour beyond small strains.
    minor="TABDMP1|MAT[45]|MATS1|MATEP|MATFAT",
    risky=ANYTHING,
    cure="Model the cell with plane elements alone, or with solid ones; rmmfit sets the boundary conditions itself.",
)
_PARAMETERS = Vocabulary(
    "PARAM",
    used="WTMASS",
    # Output, the treatment of singularities, and details of the elements, whose place rmmfit's own take.
    harmless="POST.*|OGEOM|PRT.*|PRGPST|AUTOSPC.*|BAILOUT|MAXRATIO|GRDPNT|COUPMASS|K6ROT|SNORM|NOCOMPS|UNITSYS|"
    "OIBULK|OMACHPR|TINY|NEWSEQ|RESVEC|CHECKEL",
    # Factors on the stiffness and mass matrices.
    risky="C[KM][123]",
    cure="Apply the factor to the materials instead.",
)
# Most commands ask for output, or select loads and supports. These change the model.
_CONTROL = Vocabulary(
    "case control command",
    harmless="(?!(K2|M2|K42)(GG|PP)|NSM$|MFLUID|BCONTACT|TEMP.*MAT).*",
    risky=ANYTHING,
    cure="Model the cell with elements and materials alone.",
)

# The names of the fields of each card that is read. A "-" stands for one that the guide leaves blank.
_SHELL_THICKNESSES = "- TFLAG T1 T2 T3 T4"
_FIELD_NAMES = {
    "GRID": "ID CP X1 X2 X3 CD PS SEID",
    "GRDSET": "- CP - - - CD PS SEID",
    "PSHELL": "PID MID1 T MID2 12I/T3 MID3 TS/T NSM Z1 Z2 MID4",
    "PSOLID": "PID MID CORDM IN STRESS ISOP FCTN",
    "MAT1": "MID E G NU RHO A TREF GE ST SC SS MCSID",
    "MAT2": f"MID {'GIJ ' * 6} RHO A A A TREF GE ST SC SS MCSID",
    "MAT9": f"MID {'GIJ ' * 21} RHO {'A ' * 6} TREF GE",
    "CTRIA3": f"EID PID G G G THETA ZOFFS - {_SHELL_THICKNESSES}",
    "CTRIAR": f"EID PID G G G THETA ZOFFS - {_SHELL_THICKNESSES}",
    "CTRIA6": "EID PID G G G G G G THETA ZOFFS T1 T2 T3 TFLAG",
    "CQUAD4": f"EID PID G G G G THETA ZOFFS {_SHELL_THICKNESSES}",
    "CQUADR": f"EID PID G G G G THETA ZOFFS {_SHELL_THICKNESSES}",
    "CQUAD8": "EID PID G G G G G G G G T1 T2 T3 T4 THETA ZOFFS TFLAG",
    "CQUAD9": "EID PID G G G G G G G G G THETA",
} | {name: "EID PID" + " G" * most for name, (_, most) in SOLID_ELEMENTS.items()}
FIELDS = {card: names.split() for card, names in _FIELD_NAMES.items()}
_FIELDS = Vocabulary(
    "field",
    used="(ID|EID|PID|MID|MID1|MID2|G|CP|X[123]|THETA|T|NSM|CORDM|E|NU|GIJ|RHO) of .*",
    # Axes for output, supports, bending, integration, thermal expansion and allowable stresses.
    harmless="(CD|PS|SEID|12I/T3|MID3|TS/T|Z[12]|IN|STRESS|ISOP|A|TREF|S[TCS]|MCSID|TFLAG) of .*",
    minor="GE of .*",
    risky=ANYTHING,
    cure="Give each element its thickness by PSHELL alone, without an offset, and leave this field blank.",
)


def enter_cards(cards: list[Card], ledger: Ledger) -> None:
    """Account for every card, and for every field that a card which is read has filled in."""
    # Pairs of a card's name and a field's index, in which −1 stands for the card itself.
    entered: set[tuple[str, int]] = set()
    for card in cards:
        if card.name == "PARAM":
            ledger.enter(_PARAMETERS, card.text(0), card.line)
        # A name is judged once, as a deck has many thousands of cards.
        if (card.name, -1) not in entered:
            entered.add((card.name, -1))
            ledger.enter(CARDS, card.name, card.line)
        for index, text in enumerate(card.fields if card.name in FIELDS else ()):
            # A zero says as much as a blank, and SMECH is the default kind of solid.
            if text and (card.name, index) not in entered and text.strip("0.") and text != "SMECH":
                entered.add((card.name, index))
                ledger.enter(_FIELDS, f"{_field_name(card.name, index)} of {card.name}", card.line)


def _field_name(card_name: str, index: int) -> str:
    names = FIELDS[card_name]
    return names[index] if index < len(names) and names[index] != "-" else f"number {index + 1}"


def control_parameters(control: list[Line], ledger: Ledger) -> list[Card]:
    """Account for the lines before the bulk data, and return the PARAM cards among them."""
    parameters = []
    for line in control:
        command, *words = re.split(r"[\s,=]+", line.text.upper().strip())
        if command == "PARAM":
            parameters.append(Card(command, words, line))
        else:
            ledger.enter(_CONTROL, command, line)
    return parameters
