"""Species by Latin name, English name or WoRMS Aphia ID."""

from collections.abc import Mapping

from overlap.core.errors import InputError, suggestion
from overlap.tables import plain

# Aphia ID: Latin name, ITIS TSN, English names
TAXA: dict[int, tuple[str, int | None, str]] = {
    126436: ("Gadus morhua", 164712, "cod, Atlantic cod"),
    126438: ("Merlangius merlangus", 164758, "whiting"),
    126437: ("Melanogrammus aeglefinus", 164744, "haddock"),
    127143: ("Pleuronectes platessa", 172902, "plaice, European plaice"),
    126441: ("Pollachius virens", 164727, "saithe"),
    126425: ("Sprattus sprattus", 161789, "sprat, European sprat"),
    126417: ("Clupea harengus", 161722, "herring, Atlantic herring"),
    126444: ("Trisopterus esmarkii", 164756, "Norway pout"),
    127023: ("Scomber scombrus", 172414, "mackerel, Atlantic mackerel"),
    126461: ("Molva molva", 164760, "ling"),
    126735: ("Mallotus villosus", None, "capelin"),
    125516: ("Ammodytidae", 171670, "sandeel, sandeels, sand lance"),
    125909: ("Ammodytes", 171671, ""),
    126751: ("Ammodytes marinus", 171677, "Raitt's sandeel"),
    126752: ("Ammodytes tobianus", 171676, "small sandeel"),
    125911: ("Hyperoplus", 171681, ""),
    126756: ("Hyperoplus lanceolatus", 171682, "greater sandeel, great sandeel"),
    126755: ("Hyperoplus immaculatus", 171683, "Corbin's sandeel"),
    126754: ("Gymnammodytes semisquamatus", 171680, "smooth sandeel"),
    127139: ("Limanda limanda", 172881, "dab"),
    127137: ("Hippoglossoides platessoides", 172877, "long rough dab"),
    127140: ("Microstomus kitt", 172888, "lemon sole"),
    127141: ("Platichthys flesus", 172894, "flounder"),
    127160: ("Solea solea", 173001, "sole"),
    126446: ("Trisopterus minutus", 164754, "poor cod"),
    126445: ("Trisopterus luscus", 164755, "bib"),
    126484: ("Merluccius merluccius", 164795, "hake"),
    126822: ("Trachurus trachurus", 168588, "horse mackerel"),
    126426: ("Engraulis encrasicolus", 161831, "anchovy"),
    150637: ("Eutrigla gurnardus", 167044, "grey gurnard"),
    126792: ("Callionymus lyra", 171698, "dragonet"),
}
STANDARD = frozenset(list(TAXA)[:9])
APHIA_OF_TSN = {tsn: aphia for aphia, (_, tsn, _) in TAXA.items() if tsn}
_BELOW = {
    125516: (125909, 125911, 126754),
    125909: (126751, 126752),
    125911: (126755, 126756),
}
_NAMES = {
    name: aphia
    for aphia, (latin, _, english) in TAXA.items()
    for name in (latin, *filter(None, english.split(", ")))
}


def aphia_ids(species: str | int, named_in_files: Mapping[str, int] | None = None) -> set[int]:
    """The Aphia IDs of a taxon and of every rank below it.

    >>> sorted(aphia_ids("Hyperoplus")), aphia_ids("Cod")
    ([125911, 126755, 126756], {126436})
    """
    names = {**(named_in_files or {}), **_NAMES}
    text = str(species).strip()
    by_spelling = {plain(name): aphia for name, aphia in names.items()}
    aphia = int(text) if text.isdecimal() else by_spelling.get(plain(text))
    if aphia is None:
        raise InputError(
            f"Unknown species '{species}'. {suggestion(species, names)} Any other species can be "
            "given by its WoRMS Aphia ID."
        )
    return {aphia}.union(*map(aphia_ids, _BELOW.get(aphia, ())))
